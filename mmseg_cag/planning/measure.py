"""Measure a sample of each domain into a plain record."""

import itertools
from collections.abc import Iterable
from dataclasses import dataclass

import cv2
import numpy as np

from ..formats.labels import count_values, resize_map

_GRID = 8
_MEASURED_SIDE = 384
_WINDOW = 2048  # of a larger image, this much of its middle is measured
_QUANTILES = (5, 25, 50, 75, 95)


@dataclass(frozen=True)
class ImageStatistics:
    """The image statistics of one domain. Each array has a row for each measured image."""

    sizes: np.ndarray  # (longer, shorter)
    colours: np.ndarray  # each band's quantiles
    skews: np.ndarray  # above 0 where detail is bright on dark, below where it is dark on bright
    layouts: np.ndarray  # brightness on a coarse grid
    grey: bool
    bands: int
    pixel_size: float | None = None  # in metres, where the files say
    count: int = 0  # of all images, measured or not

    @property
    def decoded_bytes(self) -> float:
        """The mean size in memory of one image and its label."""
        return float((self.bands + 1) * self.sizes.prod(1).mean())


@dataclass(frozen=True)
class LabelStatistics:
    """The label statistics of the source."""

    shares: np.ndarray  # by class
    widths: np.ndarray  # by class, in pixels; NaN for one without a border
    upright: float  # how much better two images' layouts agree as they are than with one of them turned
    sided: float  # how clearly two classes take each other's place in a mirror


def _skew(grey: np.ndarray) -> float:
    skews = []
    for sigma in (2, 4, 8):
        detail = cv2.GaussianBlur(grey, (0, 0), sigma) - cv2.GaussianBlur(grey, (0, 0), 3 * sigma)
        skews.append(np.mean(np.clip(detail / (detail.std() + 1e-3), -3, 3) ** 3))
    return float(np.mean(skews))


def measure_images(images: Iterable[np.ndarray]) -> ImageStatistics:
    sizes, colours, skews, layouts, grey, bands = [], [], [], [], True, 3
    for image in images:
        sizes.append(sorted(image.shape[:2], reverse=True))
        step = max(sizes[-1][1] // _MEASURED_SIDE, 1)
        image, bands = image[::step, ::step], image.shape[2]
        brightness = image.mean(2, dtype=np.float32)
        colours.append(np.percentile(image[::2, ::2].reshape(-1, bands), _QUANTILES, axis=0).ravel())
        skews.append(_skew(brightness))
        layouts.append(cv2.resize(brightness, (_GRID, _GRID), interpolation=cv2.INTER_AREA))
        grey = grey and bool(np.ptp(image[::4, ::4], axis=2).mean() < 2)
    return ImageStatistics(np.array(sizes), np.array(colours), np.array(skews), np.array(layouts), grey, bands)


def likeness(first: np.ndarray, second: np.ndarray) -> float:
    """The mean correlation between the (..., grid, grid) layouts of different images; 0 with fewer than three."""
    if min(len(first), len(second)) < 3:
        return 0.0
    rows = [(maps - maps.mean((-2, -1), keepdims=True)).reshape(len(maps), -1) for maps in (first, second)]
    one, other = (row / (np.linalg.norm(row, axis=1, keepdims=True) + 1e-6) for row in rows)
    return float((one @ other.T)[~np.eye(len(one), len(other), dtype=bool)].mean())


def _widths(labels: np.ndarray, count: int) -> np.ndarray:
    """Each class's typical width: twice its area over its border's length, which for a disc is the radius."""
    top, left = (max(side - _WINDOW, 0) // 2 for side in labels.shape)
    labels, steps = labels[top : top + _WINDOW, left : left + _WINDOW], np.zeros(256)
    for one, other in ((labels[1:], labels[:-1]), (labels[:, 1:], labels[:, :-1])):
        border = one != other
        steps += count_values(one[border]) + count_values(other[border])
    # Steps along the axes are 4 / pi times the true length, over all directions.
    return (2 * count_values(labels) / np.where(steps > 0, steps * np.pi / 4, np.nan))[:count]


def _swapped(layouts: np.ndarray) -> float:
    """How clearly two classes are mirror images of each other, as left and right lungs are.

    ``layouts`` is (classes, images, grid, grid). A single lopsided class does not count, since a road may just keep to
    the right.
    """
    lopsided = [maps for maps in layouts if likeness(maps, maps) > 2 * max(likeness(maps, maps[..., ::-1]), 0.1)]
    return max(
        (
            likeness(one, other[..., ::-1]) - max(likeness(one, one[..., ::-1]), likeness(other, other[..., ::-1]), 0)
            for one, other in itertools.combinations(lopsided, 2)
        ),
        default=0.0,
    )


def measure_labels(label_maps: Iterable[np.ndarray], count: int) -> LabelStatistics:
    pixels, widths, layouts = np.zeros(count), [], []
    for labels in label_maps:
        pixels += count_values(labels)[:count]
        widths.append(_widths(labels, count))
        cells = resize_map(labels, (8 * _GRID, 8 * _GRID)).reshape(_GRID, 8, _GRID, 8)
        layouts.append([(cells == index).mean((1, 3)) for index in range(count)])
    typical = [
        np.median(column[np.isfinite(column)]) if np.isfinite(column).any() else np.nan for column in np.array(widths).T
    ]
    maps = np.array(layouts)
    upright = likeness(maps, maps) - min(likeness(maps, np.rot90(maps, turns, (2, 3))) for turns in (1, 2))
    sided = _swapped(maps.swapaxes(0, 1))
    return LabelStatistics(pixels / max(pixels.sum(), 1), np.array(typical), upright, sided)
