"""The report's charts, as SVG files.

A run rewrites its report at every checkpoint, when few charts have changed. So each is cached, by hashable arguments.
"""

import contextlib
import io
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np
from matplotlib import style
from matplotlib.axes import Axes
from matplotlib.figure import Figure

INK, _ALERT, _FAINT = '#2b6cb0', '#c53030', '#b8c2cf'
_STYLE = {'font.size': 8, 'svg.fonttype': 'none', 'svg.hashsalt': 'report', 'text.parse_math': False}
Rows = tuple[tuple[float, ...], ...]


class Series(NamedTuple):
    """One loss in one phase."""

    phase: str
    start: int  # the iteration at which the phase began
    points: Rows  # iteration and value


@contextlib.contextmanager
def _chart(size: tuple[float, float], box: tuple[float, float, float, float]) -> Iterator[tuple[Axes, io.BytesIO]]:
    """Axes to draw on, in ``box`` of a figure of ``size`` inches, and the file that holds them after the block."""
    with style.context(['default', _STYLE]):  # whatever the user's matplotlibrc says
        figure, file = Figure(size), io.BytesIO()
        axes = figure.add_axes(box)
        axes.spines[['top', 'right']].set_visible(False)
        yield axes, file
        figure.savefig(file, format='svg', dpi=150, metadata={'Date': None})


@lru_cache(64)
def curve(title: str, phases: tuple[Series, ...]) -> bytes:
    spans = np.array([(series.start, series.points[-1][0]) for series in phases])
    with _chart((3.6, 1.9), (0.14, 0.14, 0.84, 0.72)) as (axes, file):
        for index, series in enumerate(phases):
            axes.axvspan(*spans[index], color=('#f1f4f8', '#e4e9f0')[index % 2], linewidth=0)
            axes.plot(*zip(*series.points, strict=True), color=INK, linewidth=1)
        # A short phase has room only for its initial, or a stage for its number.
        names = [
            name if share > 0.17 else name[-1] if name[-1].isdigit() else name[0]
            for (name, *_), share in zip(phases, np.ptp(spans, axis=1) / np.ptp(spans), strict=True)
        ]
        axes.set_xticks(spans.mean(1), names)
        axes.set_title(title, loc='left', fontweight='bold', y=1)
        axes.axhline(0, color=_FAINT, linewidth=0.5)
        axes.set_xlim(spans.min(), spans.max())
        axes.locator_params('y', nbins=3)
    return file.getvalue()


@lru_cache(4)
def bars(names: tuple[str, ...], values: tuple[float, ...]) -> bytes:
    """Those below the first are red."""
    with _chart((5, 0.26 * len(names)), (0.14, 0, 0.8, 1)) as (axes, file):
        drawn = axes.barh(names, values, color=[INK if value >= values[0] else _ALERT for value in values])
        axes.bar_label(drawn, fmt='%.1f', padding=3)
        axes.invert_yaxis()
        axes.xaxis.set_visible(False)
        axes.spines['bottom'].set_visible(False)
    return file.getvalue()


@lru_cache(1024)
def histogram(counts: tuple[int, ...], limit: float, threshold: float) -> bytes:
    """Bins from 0 to ``limit``. Those past the red line are active."""
    edges = np.linspace(0, limit if 0 < limit < np.inf else 1, len(counts) + 1)  # a diverged run has NaN
    with _chart((1.65, 0.3), (0, 0, 1, 1)) as (axes, file):
        axes.stairs(counts, edges, fill=True, color=_FAINT)
        axes.stairs(np.where(edges[:-1] + edges[1:] > 2 * threshold, counts, 0), edges, fill=True, color=INK)
        axes.axvline(threshold, color=_ALERT)
        axes.set_xlim(0, edges[-1])
        axes.set_axis_off()
    return file.getvalue()


@lru_cache(16)
def scatter(source: Rows, target: Rows, anchors: Rows) -> bytes:
    """Dots, rings and squares. Each row has x, y, and red, green and blue from 0 to 1."""
    markers: list[tuple[Rows, str, dict[str, Any]]] = [
        (source, 'facecolors', {'s': 8, 'linewidths': 0}),
        (target, 'edgecolors', {'s': 18, 'linewidths': 0.7, 'facecolors': 'none'}),
        (anchors, 'facecolors', {'s': 80, 'marker': 's', 'edgecolors': 'black'}),
    ]
    with _chart((4, 4), (0, 0, 1, 1)) as (axes, file):
        for rows, coloured, look in markers:
            points = np.reshape(rows, (-1, 5))
            look[coloured] = points[:, 2:]
            axes.scatter(points[:, 0], points[:, 1], rasterized=True, **look)
        axes.set_axis_off()
        axes.figure.set_facecolor('#f7f9fb')
    return file.getvalue()
