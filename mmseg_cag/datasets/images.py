"""Decode an image file of any common form into what mmseg's pipelines expect."""

import contextlib
import os
import warnings
from collections.abc import Iterator

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from ..errors import CAGError

MAX_PIXELS = 64_000_000
_FORMATS = ('PNG', 'JPEG', 'TIFF', 'BMP', 'PPM', 'WEBP', 'GIF')

# Our own limit is lower, and comes with a file name.
warnings.filterwarnings('ignore', category=Image.DecompressionBombWarning)


@contextlib.contextmanager
def open_picture(path: str) -> Iterator[ImageFile.ImageFile]:
    """Read a file's header. Any failure to decode it inside the block names the file."""
    too_large = f'{path}: past the limit of {MAX_PIXELS // 10**6} megapixels. Scale it down or cut it into tiles.'
    try:
        with Image.open(path, formats=_FORMATS) as picture:
            if picture.width * picture.height > MAX_PIXELS:
                raise CAGError(too_large)
            if picture.format != 'MPO' and getattr(picture, 'is_animated', False):
                raise CAGError(f'{path}: holds several frames or pages. Save each as a file of its own.')
            yield picture
    except Image.DecompressionBombError:
        raise CAGError(too_large) from None
    except FileNotFoundError:
        raise CAGError(f'{path}: the file is missing. Restore it.') from None
    except (OSError, SyntaxError, ValueError, EOFError) as error:
        raise CAGError(f'{path}: truncated, damaged or not an image ({error}). Replace or remove it.') from error


def upright_size(picture: Image.Image) -> tuple[int, int]:
    """(height, width) after EXIF rotation, from the header alone."""
    # Pillow turns a TIFF itself, and would decode a PNG to look for EXIF that the header lacks.
    exif = picture.getexif() if picture.format != 'TIFF' and 'exif' in picture.info else {}
    sideways = exif.get(ExifTags.Base.Orientation, 1) in (5, 6, 7, 8)
    return (picture.width, picture.height) if sideways else (picture.height, picture.width)


def ends_properly(path: str, picture: Image.Image) -> bool:
    """Whether a PNG or JPEG has its end marker: a test for truncation that decodes nothing."""
    marker = {'PNG': b'IEND\xaeB`\x82', 'JPEG': b'\xff\xd9'}.get(picture.format or '')
    if marker is None:
        return False
    with open(path, 'rb') as file:
        file.seek(-len(marker), os.SEEK_END)
        return file.read() == marker


def decode_pixels(path: str, picture: ImageFile.ImageFile) -> np.ndarray:
    """The upright pixels at their stored depth, in RGB order."""
    deep_colour = len(picture.getbands()) > 1 and any(';16' in str(tile.args) for tile in picture.tile)
    ImageOps.exif_transpose(picture, in_place=True)
    if deep_colour and picture.mode != 'CMYK':
        # Pillow keeps only the high byte of 16-bit colour.
        pixels = cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
        if pixels is None:
            raise ValueError('unreadable 16-bit data')
        return pixels[..., ::-1]
    return np.asarray(picture)


def read_image(path: str) -> np.ndarray:
    """The image as upright, 8-bit BGR. Alpha is dropped."""
    with open_picture(path) as picture:
        if picture.mode in ('L', 'RGB', 'RGBA', 'F') or picture.mode.startswith('I'):
            pixels = decode_pixels(path, picture)
        else:
            picture.info.pop('transparency', None)
            pixels = np.asarray(ImageOps.exif_transpose(picture).convert('RGB'))
    if pixels.dtype != np.uint8:
        if pixels.dtype.kind == 'f' or pixels.min() < 0 or pixels.max() > 65535:
            raise CAGError(f'{path}: its pixels have no fixed range. Save it with 8 or 16 bits a channel.')
        if 0 < pixels.max() < 256:
            raise CAGError(f'{path}: a 16-bit image with no value above 255 would read as black. Save it as 8-bit.')
        pixels = (pixels >> 8).astype(np.uint8)
    return cv2.cvtColor(pixels, cv2.COLOR_GRAY2BGR if pixels.ndim == 2 else cv2.COLOR_RGB2BGR)
