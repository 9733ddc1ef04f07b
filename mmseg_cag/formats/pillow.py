"""What Pillow decodes: the common pictures, and the forms of TIFF whose values are not their pixels."""

import contextlib
import os
import struct
import warnings
import zlib
from collections.abc import Iterator
from pathlib import Path

import cv2
import numpy as np
from PIL import ExifTags, Image, ImageFile, ImageOps

from ..errors import CAGError
from .limits import MAX_PIXELS, check_extent
from .raster import Raster

_FORMATS = ('PNG', 'JPEG', 'TIFF', 'BMP', 'PPM', 'WEBP', 'GIF')
# JPEG spends at least a bit on each block of 8 by 8, and deflate packs a bit map by at most 1,032 to 1.
_MOST_PIXELS_A_BYTE = {'JPEG': 8 * 64, 'MPO': 8 * 64, 'PNG': 8 * 1032, 'PPM': 8}
_END_MARKERS = {'PNG': b'IEND\xaeB`\x82', 'JPEG': b'\xff\xd9'}
_MAY_TURN_A_PNG = (b'eXIf', b'exif', b'adobe.xmp')
_PNG_START = b'\x89PNG\r\n\x1a\n\0\0\0\rIHDR'

# Our own limit comes with a file name. Pillow's error starts at twice its setting, which would refuse large scenes.
if Image.MAX_IMAGE_PIXELS is not None:
    Image.MAX_IMAGE_PIXELS = max(Image.MAX_IMAGE_PIXELS, MAX_PIXELS // 2)
warnings.filterwarnings('ignore', category=Image.DecompressionBombWarning)


def _check_length(path: str, picture: Image.Image) -> None:
    """Refuse a file that is too short for the size in its header.

    A decoder would allocate that size, and JPEG's would then fill what is missing with grey.
    """
    most = _MOST_PIXELS_A_BYTE.get(picture.format or '')
    if most and picture.height * picture.width > most * os.path.getsize(path):
        raise ValueError(f'it is too short for the {picture.width}x{picture.height} pixels that its header claims')


@contextlib.contextmanager
def open_picture(path: str) -> Iterator[ImageFile.ImageFile]:
    """Read a file's header. Any failure to decode it inside the block names the file."""
    try:
        with Image.open(path, formats=_FORMATS) as picture:
            check_extent(path, picture.height, picture.width)
            if picture.format not in ('TIFF', 'MPO') and getattr(picture, 'is_animated', False):
                raise CAGError(f'{path}: holds several frames or pages. Save them as a TIFF stack or a video.')
            _check_length(path, picture)
            yield picture
    except Image.DecompressionBombError:
        check_extent(path, MAX_PIXELS, MAX_PIXELS)
    except MemoryError:
        raise CAGError(f'{path}: the size that its header claims does not fit in memory. Cut it into tiles.') from None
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
    marker = _END_MARKERS.get(picture.format or '')
    if marker is None:
        return False
    with open(path, 'rb') as file:
        file.seek(-len(marker), os.SEEK_END)
        return file.read() == marker


def plain_png_size(start: bytes, end: bytes) -> tuple[int, int] | None:
    """The (height, width) of a whole, upright and still PNG, from its first and last bytes. None for any other file.

    It spares a training run's start from opening each file of a large set a second time.
    """
    head, pixels_follow, _ = start.partition(b'IDAT')
    if not (head.startswith(_PNG_START) and pixels_follow and end.endswith(_END_MARKERS['PNG'])) or len(head) < 33:
        return None
    width, height, checksum = struct.unpack_from('>II5xI', head, len(_PNG_START))
    intact = checksum == zlib.crc32(head[12:29]) and 0 < height * width <= MAX_PIXELS
    return (height, width) if intact and not any(mark in head for mark in (*_MAY_TURN_A_PNG, b'acTL')) else None


def _plain_colour_png(path: str, picture: ImageFile.ImageFile) -> np.ndarray | None:
    """The pixels of an 8-bit RGB PNG through libspng, which takes two thirds of Pillow's time. None for other files.

    Decoding is most of what it costs to load a training sample.
    """
    if picture.format != 'PNG' or picture.tile[0].args != 'RGB' or 'transparency' in picture.info:
        return None
    import imagecodecs

    content = Path(path).read_bytes()
    around_pixels = content[: picture.tile[0].offset] + content[content.rfind(b'IDAT') :]
    if any(mark in around_pixels for mark in _MAY_TURN_A_PNG):
        return None
    try:
        return imagecodecs.spng_decode(content)
    except (RuntimeError, ImportError):
        return None  # Pillow says what is wrong with the file, and serves where imagecodecs was built without libspng


def decode_pixels(path: str, picture: ImageFile.ImageFile) -> np.ndarray:
    """The upright pixels at their stored depth, in RGB order."""
    if (plain := _plain_colour_png(path, picture)) is not None:
        return plain
    deep_colour = len(picture.getbands()) > 1 and any(';16' in str(tile.args) for tile in picture.tile)
    ImageOps.exif_transpose(picture, in_place=True)
    if deep_colour and picture.mode != 'CMYK':
        # Pillow keeps only the high byte of 16-bit colour.
        content = np.fromfile(path, np.uint8)
        pixels = cv2.imdecode(content, cv2.IMREAD_ANYDEPTH | cv2.IMREAD_COLOR)
        if pixels is None:
            raise ValueError('unreadable 16-bit data')
        alpha = [np.asarray(picture.getchannel('A'))] if 'A' in picture.getbands() else []
        return np.dstack([pixels[..., ::-1], *alpha])
    return np.asarray(picture)


def inexact(path: str, picture: Image.Image) -> str | None:
    """The lossy codec or colour mode that keeps the values from being exact class ids, or ``None``."""
    if picture.format in ('JPEG', 'MPO') or 'jpeg' in str(picture.info.get('compression')):
        return 'JPEG'
    if picture.format == 'WEBP':
        with open(path, 'rb') as file:
            return None if b'VP8L' in file.read() else 'lossy WebP'
    return 'CMYK' if picture.mode == 'CMYK' else None


def read_picture(path: str) -> Raster:
    with open_picture(path) as picture:
        mode, clear = picture.mode, picture.info.get('transparency')
        if mode not in ('1', 'L', 'LA', 'P', 'RGB', 'RGBA', 'F') and not mode.startswith('I'):
            wanted = 'RGBA' if 'A' in mode[1:] and mode != 'LAB' else 'RGB'
            return Raster(np.asarray(ImageOps.exif_transpose(picture).convert(wanted)), True, alpha=wanted == 'RGBA')
        pixels, palette = np.atleast_3d(decode_pixels(path, picture)), None
        if mode == 'P':
            palette = np.array(picture.getpalette() or [0] * 3, np.uint8).reshape(-1, 3)
    if palette is not None and clear is not None:
        opacity = np.full(256, 255, np.uint8)
        opacity[[clear] if isinstance(clear, int) else np.flatnonzero(np.frombuffer(clear, np.uint8) == 0)] = 0
        palette = np.column_stack([palette, opacity[: len(palette)]])
    elif clear is not None and mode != '1' and pixels.shape[2] in (1, 3):  # one value stands for transparent
        pixels = np.dstack([pixels, (pixels != clear).any(2).astype(pixels.dtype)])
    return Raster(pixels, pixels.shape[2] > 2, alpha=pixels.shape[2] in (2, 4), palette=palette)
