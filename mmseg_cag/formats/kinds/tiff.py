"""TIFF as microscopes and satellites write it: any depth, layout and bands, with overviews and georeference."""

import contextlib
import logging
import math
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, TYPE_CHECKING, Any

import numpy as np

from ...errors import CAGError
from ..limits import check_extent

if TYPE_CHECKING:
    from tifffile import TiffFile

_MAGIC = (b'II*\0', b'MM\0*', b'II+\0', b'MM\0+')
_GREY, _RGB = 1, 2
_JPEG = (6, 7, 34892)
_ORIENTATION, _NO_DATA = 274, 42113
# Pixel scale, tie points, transformation, the three GeoKey tags, and rational polynomial coefficients.
_GEO_TAGS = (33550, 33922, 34264, 34735, 34736, 34737, 50844)
_FEW = 32  # an axis this short is bands, not a side of the picture
_MOST_PAGES = 50_000

logging.getLogger('tifffile').setLevel(logging.CRITICAL)  # our own error names the file and the cure


@dataclass(frozen=True)
class TiffHeader:
    size: tuple[int, int]  # upright (height, width)
    bands: int
    alpha: bool  # grey with an alpha band, which is no data
    colour: bool  # the first three bands are red, green and blue
    plain: bool  # the values are the pixels. Palettes, CMYK and bit maps are left to Pillow.
    lossy: bool
    no_data: float | None
    bands_first: bool
    orientation: int


def is_tiff(path: str) -> bool:
    try:
        with open(path, 'rb') as file:
            return file.read(4) in _MAGIC
    except OSError:
        return False  # the reader that follows says what is wrong


@contextlib.contextmanager
def _opened(path: str) -> Iterator['TiffFile']:
    try:
        import tifffile
    except ImportError:
        raise CAGError(f'{path}: reading TIFF needs two packages. Run: pip install tifffile imagecodecs') from None
    try:
        # An OME file may name others of its set, which are images of their own here.
        with tifffile.TiffFile(path, _multifile=False) as file:
            yield file
    except CAGError:
        raise
    except Exception as error:  # a damaged tag can fail anywhere in the library, with any type
        cure = 'Run: pip install imagecodecs' if 'imagecodecs' in str(error) else 'Replace or remove it.'
        raise CAGError(f'{path}: truncated, damaged or not a TIFF that can be read ({error}). {cure}') from error


def _header(path: str, file: 'TiffFile') -> TiffHeader:
    page: Any = file.pages[0]
    check_extent(path, page.imagelength, page.imagewidth, page.samplesperpixel)
    for count, _ in enumerate(file.pages):  # damage can chain the pages into a loop
        if count > _MOST_PAGES:
            raise ValueError('too many pages')
    series = file.series[0]
    shape, axes = series.shape, series.axes
    twins = [other for other in file.series[1:] if other.shape[:2] == shape[:2] and not other.keyframe.is_mask]
    bands_last = axes == 'YXS' or (axes == 'QYX' and shape[2] <= _FEW < min(shape[:2]))
    if twins or not (axes in ('YX', 'SYX', 'CYX') or bands_last):
        raise CAGError(
            f'{path}: holds several frames or pages, a stack of slices of shape {shape}. Save each slice as a file of '
            'its own; if they are bands, save them as the channels of one image.'
        )
    height, width, bands = shape if bands_last else (*shape[-2:], shape[0] if len(shape) == 3 else 1)
    check_extent(path, height, width, bands, series.dtype.itemsize)
    if series.dtype.kind not in 'buif':
        raise CAGError(f'{path}: its values are {series.dtype}. Save it with whole or real numbers.')
    if max(map(sum, zip(page.dataoffsets, page.databytecounts, strict=True))) > file.filehandle.size:
        raise ValueError('the pixels run past the end of the file')
    # tifffile would fill what is missing with zeros. A sparse file marks such parts with a length of 0.
    short = (
        page.compression == 1
        and all(page.databytecounts)
        and 8 * sum(page.databytecounts) < page.size * page.bitspersample
    )
    if page.photometric in (_GREY, _RGB) and (short or len(page.dataoffsets) < math.prod(page.chunked)):
        raise ValueError('it holds fewer pixels than its header says')
    orientation, no_data = int(page.tags.valueof(_ORIENTATION, 1)), page.tags.valueof(_NO_DATA)
    lossy = page.compression in _JPEG
    return TiffHeader(
        size=(width, height) if 5 <= orientation <= 8 else (height, width),
        bands=bands,
        alpha=bands == 2 and any(kind in (1, 2) for kind in page.extrasamples),
        colour=page.photometric == _RGB,
        plain=page.photometric in (_GREY, _RGB) and page.bitspersample >= 8 and not lossy,
        lossy=lossy,
        no_data=None if no_data is None else float(str(no_data).replace(',', '.')),
        bands_first=len(shape) == 3 and not bands_last,
        orientation=orientation,
    )


def read_header(path: str) -> TiffHeader:
    with _opened(path) as file:
        return _header(path, file)


def read_pixels(path: str) -> np.ndarray:
    """Upright (height, width, bands), at the stored depth."""
    with _opened(path) as file:
        header = _header(path, file)
        pixels = file.series[0].asarray(maxworkers=1)
        pixels = np.atleast_3d(np.moveaxis(pixels, 0, 2) if header.bands_first else pixels)
        if pixels.shape[2] != header.bands or sorted(pixels.shape[:2]) != sorted(header.size):
            raise ValueError('the pixels do not have the shape that the header gives')
    turned = pixels.swapaxes(0, 1) if 5 <= header.orientation <= 8 else pixels
    rows, columns = (-1 if header.orientation in flipped else 1 for flipped in ((3, 4, 7, 8), (2, 3, 6, 7)))
    return turned[::rows, ::columns]


def georeference(path: str) -> list[tuple[Any, ...]]:
    """The tags that place a GeoTIFF on the map; none for any other file."""
    if not is_tiff(path):
        return []
    with _opened(path) as file:
        page: Any = file.pages[0]
        tags = [page.tags[code] for code in _GEO_TAGS if code in page.tags]
        return [(tag.code, tag.dtype, tag.count, tag.value, True) for tag in tags]


def write_labels(file: IO[bytes], labels: np.ndarray, palette: list[list[int]], tags: list[tuple[Any, ...]]) -> None:
    import tifffile

    colours = np.zeros((3, 256), np.uint16)
    colours[:, : len(palette)] = np.array(palette, np.uint16).T * 257
    tifffile.imwrite(file, labels, photometric='palette', colormap=colours, compression='zlib', extratags=tags)
