"""What GDAL knows best of a raster, through rasterio: its place on the map, its mask band, and some codecs."""

import contextlib
import functools
import logging
import os
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING

import numpy as np

from .extras import needed, reading
from .folder_scan import kept_scan
from .places import Place, parsed_system

if TYPE_CHECKING:
    from rasterio import DatasetReader

# Only the driver of a file's ending may open it. Others, such as VRT, read whatever the file points to.
_DRIVERS = {'.png': 'PNG', '.jpg': 'JPEG', '.jpeg': 'JPEG', '.bmp': 'BMP', '.gif': 'GIF', '.jp2': 'JP2OpenJPEG'}

logging.getLogger('rasterio').setLevel(logging.CRITICAL)  # our own error names the file and the cure
warnings.filterwarnings('ignore', message='Dataset has no geotransform|The dataset.s nodata attribute')


def _world_files(path: str) -> list[str]:
    base, ending = os.path.splitext(path)
    return [f'{base}{ending[:2]}{ending[-1:]}w', f'{path}w', f'{base}.wld']


def sidecars(path: str) -> list[str]:
    """The names of the files beside a raster that GDAL takes as part of it."""
    return [*_world_files(path), *(f'{path}.{ending}' for ending in ('aux.xml', 'msk', 'ovr'))]


def has_world_file(path: str) -> bool:
    listed = kept_scan(os.path.dirname(path))
    if listed is not None and not any(ending.endswith(('w', 'wld')) for ending in listed.endings):
        return False
    return any(map(os.path.isfile, _world_files(path)))


@contextlib.contextmanager
def opened(path: str, driver: str | None = None) -> Iterator['DatasetReader']:
    rasterio = needed('rasterio', 'maps', path)
    driver = driver or _DRIVERS.get(os.path.splitext(path)[1].lower(), 'GTiff')
    with reading(path, 'a raster'), rasterio.open(Path(path).absolute(), driver=driver) as file:
        yield file


@functools.lru_cache(64)
def _system_of(wkt: str) -> tuple[int | None, float | None, str | None]:
    """``Place``'s code, unit and definition. Looking for a code is slow, and a folder's files share one system."""
    crs = parsed_system(wkt)
    if not (crs.is_geographic or crs.is_projected):
        return None, 1.0, None
    code = crs.to_epsg(confidence_threshold=90)
    return code, None if crs.is_geographic else crs.linear_units_factor[1], None if code else wkt


def place_of(path: str) -> Place | None:
    with opened(path) as file:
        matrix = np.reshape(tuple(file.transform), (3, 3)).astype(float)
        unplaced = file.transform.is_identity and not file.crs
        if unplaced or not (np.isfinite(matrix).all() and np.linalg.det(matrix[:2, :2])):
            return None
        return Place(matrix, *_system_of(file.crs.to_wkt())) if file.crs else Place(matrix, None)


def read_pixels(path: str) -> np.ndarray:
    """All pixels, as (height, width, bands)."""
    with opened(path) as file:
        return np.moveaxis(file.read(), 0, 2)


def read_valid(path: str) -> np.ndarray:
    """Where the mask band says that there is data."""
    with opened(path) as file:
        return file.read_masks(1) > 0


def placed_tiff(place: Place) -> bytes:
    """A GeoTIFF of one pixel, whose tags can be copied to a file that is to lie at ``place``."""
    import rasterio

    crs, transform = place.crs and parsed_system(place.crs), rasterio.Affine(*place.matrix[:2].ravel())
    with rasterio.MemoryFile() as memory:
        memory.open(driver='GTiff', width=1, height=1, count=1, dtype='uint8', crs=crs, transform=transform).close()
        return memory.read()


def resampled(labels: np.ndarray, place: Place, onto: Place, size: tuple[int, int], fill: int) -> np.ndarray:
    """Resample labels to another grid and coordinate system, by nearest neighbours."""
    import rasterio
    from rasterio.warp import reproject

    assert place.crs is not None
    assert onto.crs is not None
    # GDAL takes a source of `fill` for no data, which leaves the same value in its place.
    return reproject(
        labels,
        np.full(size, fill, labels.dtype),
        src_transform=rasterio.Affine(*place.matrix[:2].ravel()),
        src_crs=parsed_system(place.crs),
        src_nodata=fill,
        dst_transform=rasterio.Affine(*onto.matrix[:2].ravel()),
        dst_crs=parsed_system(onto.crs),
        dst_nodata=fill,
    )[0]
