"""What a TIFF's tags say of its place on the map, its spacing and its bands."""

import math
import re
from typing import TYPE_CHECKING, Any

import numpy as np

from .places import Place

if TYPE_CHECKING:
    from tifffile import TiffFile

Tag = tuple[Any, ...]  # as tifffile's extratags
# Pixel scale, tie points, transformation, the three GeoKey tags, and rational polynomial coefficients.
_SCALE, _TIES, _MATRIX, _KEYS = 33550, 33922, 34264, 34735
_GEO_TAGS = (_SCALE, _TIES, _MATRIX, _KEYS, 34736, 34737, 50844)
_GDAL_METADATA, _ASCII = 42112, 2
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _LINEAR_UNIT = 1024, 1025, 2048, 3072, 3076
_OWN_SYSTEM = 32767
_FEET = {9002: 0.3048, 9003: 1200 / 3937}
_METRES = {'m': 1, 'cm': 1e-2, 'mm': 1e-3, 'nm': 1e-9, 'Å': 1e-10}
_METRES.update(dict.fromkeys(('µm', 'μm', 'um', 'micron', 'microns', r'\u00B5m'), 1e-6))


def geo_tags(file: 'TiffFile') -> list[Tag]:
    """Text is copied as its bytes, which need not be ASCII and which other tags point into."""
    page, tags = file.pages.first, []
    for tag in (page.tags[code] for code in _GEO_TAGS if code in page.tags):
        value = tag.value
        if tag.dtype == _ASCII:
            file.filehandle.seek(tag.valueoffset)
            value = file.filehandle.read(tag.count)
        tags.append((tag.code, tag.dtype, tag.count, value, True))
    return tags


def place_of(file: 'TiffFile') -> Place | None:
    tags = file.pages.first.tags
    scale, ties, whole = (tags.valueof(code) for code in (_SCALE, _TIES, _MATRIX))
    if whole is not None:
        matrix = np.reshape(whole, (4, 4))[np.ix_([0, 1, 3], [0, 1, 3])].astype(float)
    elif scale is not None and ties is not None:
        east, north = ties[3] - ties[0] * scale[0], ties[4] + ties[1] * scale[1]
        matrix = np.array([[scale[0], 0, east], [0, -scale[1], north], [0, 0, 1]], float)
    else:
        return None
    if not (np.isfinite(matrix).all() and np.linalg.det(matrix[:2, :2])):
        return None
    listed = np.reshape(tags.valueof(_KEYS, ()), (-1, 4))[1:].tolist()
    keys = {key: value for key, where, _, value in listed if not where}
    if keys.get(_RASTER) == 2:  # the tie is to a pixel's centre
        matrix[:2, 2] -= matrix[:2, :2].sum(1) / 2
    degrees = keys.get(_MODEL, 1 if _PROJECTED in keys or _GEOGRAPHIC not in keys else 2) == 2
    system = keys.get(_GEOGRAPHIC if degrees else _PROJECTED, _OWN_SYSTEM)
    unit = None if degrees else _FEET.get(keys.get(_LINEAR_UNIT, 0), 1.0)
    return Place(matrix, None if system == _OWN_SYSTEM else system, unit)


def ome_sizes(file: 'TiffFile') -> dict[str, str]:
    """The first image's ``PhysicalSize*`` and ``TimeIncrement*``."""
    pixels = re.search(r'<(?:\w+:)?Pixels\b[^>]*>', file.ome_metadata or '')
    return dict(re.findall(r'((?:PhysicalSize|TimeIncrement)\w*)="([^"]*)"', pixels[0])) if pixels else {}


def spacing_of(file: 'TiffFile') -> tuple[float, float, float] | None:
    """From OME or ImageJ. A plain resolution tag is a printer's, and says nothing of the subject."""
    sizes, imagej = ome_sizes(file), file.imagej_metadata or {}
    if 'PhysicalSizeX' in sizes and 'PhysicalSizeY' in sizes:
        planes, rows, columns = (
            float(sizes.get(key, 'nan')) * _METRES.get(sizes.get(f'{key}Unit', 'µm'), math.nan)
            for key in ('PhysicalSizeZ', 'PhysicalSizeY', 'PhysicalSizeX')
        )
        return planes, rows, columns
    if imagej.get('unit') in _METRES and all(resolution := file.pages.first.resolution):
        unit = _METRES[imagej['unit']]
        return float(imagej.get('spacing', 'nan')) * unit, unit / resolution[1], unit / resolution[0]
    return None


def band_names(file: 'TiffFile') -> tuple[str, ...]:
    text = str(file.pages.first.tags.valueof(_GDAL_METADATA, ''))
    for role in ('description', 'colorinterp'):
        if named := re.findall(rf'sample="(\d+)" role="{role}">([^<]*)<', text):
            return tuple(name for _, name in sorted(named, key=lambda pair: int(pair[0])))
    return tuple(re.findall(r'<(?:\w+:)?Channel\b[^>]*\bName="([^"]*)"', file.ome_metadata or ''))
