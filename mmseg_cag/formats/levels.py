"""From a file's own bands and values to the 8-bit levels that mmseg's pipelines work on."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..errors import CAGError

_CHUNK_VALUES = 2**22
_RANGE_CURE = "`mmseg-cag init` measures one; by hand, load with dict(type='LoadAnyImage', value_range=(low, high))."


@dataclass(frozen=True)
class Raster:
    pixels: np.ndarray  # (height, width, bands), at the stored depth and in the file's band order
    colour: bool  # the first three bands are red, green and blue
    no_data: float | None = None


@dataclass(frozen=True)
class Reading:
    """How one domain's files are read.

    Args:
        bands: Which to take, counted from 1. By default all; of a colour file, the first three.
        value_range: The (low, high) that become 0 and 255, or one such pair for each band taken. It applies to
            files of more than 8 bits.
    """

    bands: tuple[int, ...] | None = None
    value_range: tuple[tuple[float, float], ...] | None = None

    @classmethod
    def from_config(cls, bands: Sequence[int] | None = None, value_range: Any = None) -> 'Reading':
        if bands is not None and not (len(bands) and all(isinstance(band, int) and band > 0 for band in bands)):
            raise CAGError(f'bands (--bands) is {list(bands)}. Count them from 1, as GDAL does.')
        if value_range is not None:
            pairs = np.atleast_2d(np.array(value_range, float))
            if pairs.shape[1:] != (2,) or not (np.isfinite(pairs).all() and (pairs[:, 0] < pairs[:, 1]).all()):
                raise CAGError(f'value_range is {value_range}. Give (low, high), or one such pair for each band.')
            value_range = tuple((low, high) for low, high in pairs.tolist())
        return cls(None if bands is None else tuple(bands), value_range)

    def indices(self, count: int, colour: bool, name: object) -> list[int]:
        """The file's bands that reach the network, from 0. A single one is repeated as grey."""
        if self.bands is not None and max(self.bands) > count:
            if count == 1 and sorted(self.bands) == [1, 2, 3]:
                return [0] * 3
            raise CAGError(f'{name}: has {count} bands, but band {max(self.bands)} is wanted (bands; --bands).')
        taken = [band - 1 for band in self.bands] if self.bands else list(range(min(count, 3) if colour else count))
        return taken * 3 if len(taken) == 1 else taken

    def levels(self, raster: Raster, name: object) -> np.ndarray:
        """uint8. Three bands come as BGR, as mmseg has them; any other number stays in order."""
        pixels = raster.pixels
        taken = self.indices(pixels.shape[2], raster.colour, name)
        order = slice(None, None, -1 if len(taken) == 3 else 1)
        if pixels.dtype == np.uint8:
            return pixels.take(taken[order], axis=2)
        if self.value_range is not None and len(self.value_range) not in (1, len(taken)):
            raise CAGError(f'{name}: {len(taken)} bands are read, but value_range has {len(self.value_range)} pairs.')
        if self.value_range is None:
            _require_sixteen_bits(pixels, name)
        levels = np.empty((*pixels.shape[:2], len(taken)), np.uint8)
        rows = max(_CHUNK_VALUES // levels[0].size, 1)
        for top in range(0, len(pixels), rows):
            part = pixels[top : top + rows].take(taken, axis=2)
            levels[top : top + rows] = self._scaled(part, raster.no_data)[..., order]
        if self.value_range and (not levels.any() or levels.min() == 255):
            warnings.warn(f'{name}: no value lies within value_range, so it reads as a blank image.', stacklevel=2)
        return levels

    def _scaled(self, values: np.ndarray, no_data: float | None) -> np.ndarray:
        if self.value_range is None:
            return values >> 8
        low, high = np.array(self.value_range, np.float32).T
        with np.errstate(over='ignore', invalid='ignore'):
            scaled = np.rint((values.astype(np.float32) - low) * (255 / (high - low)))
        return np.where(has_data(values, no_data), scaled.clip(0, 255), 0)


def has_data(values: np.ndarray, no_data: float | None) -> np.ndarray:
    with np.errstate(over='ignore'):
        return np.isfinite(values) & (values != no_data if no_data is not None else True)


def _require_sixteen_bits(pixels: np.ndarray, name: object) -> None:
    """Without a range, only the whole of 16 bits can be assumed."""
    if pixels.dtype.kind == 'f' or pixels.min() < 0 or (most := pixels.max()) > 65535:
        raise CAGError(f'{name}: its pixels have no fixed range. {_RANGE_CURE}')
    if 0 < most < 256:
        raise CAGError(f'{name}: a 16-bit image with no value above 255 needs a range. {_RANGE_CURE}')
    if 0 < most < 4096:
        warnings.warn(f'{name}: without a range, its 12 bits are cut to 16 grey levels. {_RANGE_CURE}', stacklevel=2)
