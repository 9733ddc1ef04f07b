"""Find the bands and the range of values that a domain's files hold."""

import itertools
from collections.abc import Sequence
from typing import Any

import numpy as np

from ..errors import CAGError
from ..formats.images import read_raster
from ..formats.levels import Reading, has_data

_PIXELS_A_FILE = 100_000
_PERCENTILES = (0.1, 99.9)
# What people store for "no data" without declaring it.
_FILLERS = (-9999, -32767, -32768, -99999, -2147483648)


def _sample(path: str) -> tuple[np.ndarray, bool, float | None]:
    raster = read_raster(path)
    step = max(int((raster.pixels[..., 0].size / _PIXELS_A_FILE) ** 0.5), 1)
    return raster.pixels[::step, ::step].reshape(-1, raster.pixels.shape[2]).copy(), raster.colour, raster.no_data


def _range(values: np.ndarray) -> tuple[float, float]:
    low, high = np.percentile(values, _PERCENTILES) if len(values) else (0, 1)
    if low == high:  # nearly all of one value
        low, high = values.min(), max(values.max(), values.min() + 1)
    # Seven digits, so that a narrow range far from zero survives.
    return float(f'{low:.7g}'), float(f'{high:.7g}')


def measure_reading(paths: Sequence[str], bands: Sequence[int] | None) -> dict[str, Any]:
    """``LoadAnyImage``'s arguments; none for ordinary 8-bit files. Files that cannot be read are left to the check."""
    samples = {}
    for path in paths:
        try:
            samples[path] = _sample(path)
        except CAGError:
            continue
    if not samples:
        return {} if bands is None else {'bands': list(bands)}
    extras = [rows[:, 3:] for rows, colour, _ in samples.values() if colour and rows.shape[1] > 3]
    # Band 4 of a colour TIFF is often near infrared under the name of alpha. True alpha is nearly all one value or 0.
    if bands is None and any(own.shape[1] > 1 or ((own != 0) & (own != own.max())).mean() > 0.1 for own in extras):
        bands = range(1, extras[0].shape[1] + 4)
    reading = Reading.from_config(bands)
    options: dict[str, Any] = {} if bands is None else {'bands': list(bands)}
    deep = {
        path: np.where(
            has_data(rows, no_data) & ~np.isin(rows, _FILLERS) & (abs(rows.astype(float)) < 1e30), rows, np.nan
        )[:, reading.indices(rows.shape[1], colour, path)]
        for path, (rows, colour, no_data) in samples.items()
        if rows.dtype != np.uint8
    }
    if not deep or len({rows.shape[1] for rows in deep.values()}) > 1:
        return options
    for first, second in itertools.pairwise(deep):
        if samples[first][0].dtype != samples[second][0].dtype:
            highs = sorted(np.nanmax(abs(deep[path]), initial=0) for path in (first, second))
            if highs[1] > 16 * highs[0]:
                raise CAGError(
                    f'{first} holds {samples[first][0].dtype} and {second} {samples[second][0].dtype}, on another '
                    'scale. One range cannot read both: save them alike.'
                )
    columns = [column[np.isfinite(column)] for column in np.concatenate(list(deep.values())).T]
    ranges = [_range(column) for column in columns]
    shared = _range(np.concatenate(columns))
    # One range keeps the balance of colours, unless it would flatten a band.
    if len(ranges) == 3 and all(4 * (high - low) > shared[1] - shared[0] for low, high in ranges):
        return {**options, 'value_range': shared}
    return {**options, 'value_range': ranges}
