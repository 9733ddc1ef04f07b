"""Decode an image file of any common form into what mmseg's pipelines expect."""

import contextlib
import os
import struct
import warnings
from collections.abc import Iterator

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from ..errors import CAGError
from .kinds import tiff
from .levels import Raster, Reading
from .limits import MAX_PIXELS, check_extent

_FORMATS = ('PNG', 'JPEG', 'TIFF', 'BMP', 'PPM', 'WEBP', 'GIF')

# Our own limit comes with a file name. Pillow's error starts at twice its setting, which would refuse large scenes.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS // 2)
warnings.filterwarnings('ignore', category=Image.DecompressionBombWarning)


@contextlib.contextmanager
def open_picture(path: str) -> Iterator[ImageFile.ImageFile]:
    """Read a file's header. Any failure to decode it inside the block names the file."""
    try:
        with Image.open(path, formats=_FORMATS) as picture:
            check_extent(path, picture.height, picture.width)
            if picture.format == 'TIFF':
                tiff.read_header(path)  # tells overviews from a stack
            elif picture.format != 'MPO' and getattr(picture, 'is_animated', False):
                raise CAGError(f'{path}: holds several frames or pages. Save each as a file of its own.')
            yield picture
    except Image.DecompressionBombError:
        check_extent(path, MAX_PIXELS, MAX_PIXELS)
    except FileNotFoundError:
        raise CAGError(f'{path}: the file is missing. Restore it.') from None
    except (OSError, SyntaxError, ValueError, EOFError, TypeError, IndexError, struct.error, cv2.error) as error:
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


def plain_tiff(path: str) -> tiff.TiffHeader | None:
    """The header, if this is a TIFF that tifffile reads and not Pillow."""
    header = tiff.read_header(path) if tiff.is_tiff(path) else None
    return header if header and header.plain else None


def inspect(path: str) -> tuple[tuple[int, int], bool]:
    """The upright (height, width), and whether the file is known to be whole, without decoding it."""
    if header := plain_tiff(path):
        return header.size, True
    with open_picture(path) as picture:
        return upright_size(picture), ends_properly(path, picture)


def read_raster(path: str) -> Raster:
    """The upright pixels as they are stored. Outside TIFF, alpha is dropped."""
    if header := plain_tiff(path):
        return Raster(tiff.read_pixels(path)[..., : 1 if header.alpha else None], header.colour, header.no_data)
    with open_picture(path) as picture:
        if picture.mode in ('L', 'RGB', 'RGBA', 'F') or picture.mode.startswith('I'):
            pixels = decode_pixels(path, picture)
        else:
            picture.info.pop('transparency', None)
            pixels = np.asarray(ImageOps.exif_transpose(picture).convert('RGB'))
    return Raster(np.atleast_3d(pixels)[..., :3], pixels.ndim == 3)


def read_image(path: str, reading: Reading | None = None) -> np.ndarray:
    """The image, upright and in 8 bits. Three bands come as BGR."""
    return (reading or Reading()).levels(read_raster(path), path)


def preview(image: np.ndarray) -> np.ndarray:
    """An RGB picture of what :func:`read_image` gave, whatever its bands."""
    shown = [2, 1, 0] if image.shape[2] == 3 else np.minimum([0, 1, 2], image.shape[2] - 1)
    return image.take(shown, axis=2).astype(np.uint8, copy=False)
