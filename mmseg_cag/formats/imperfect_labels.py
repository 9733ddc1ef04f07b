"""Label maps that are not one exact value for each class, on their image's own grid, in one file."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field

import cv2
import numpy as np

from ..equations import IGNORE
from ..errors import CAGError
from .images import header_for, inspect, read_raster, read_stored
from .labels import LabelCodec, LabelReader, Value, check_size, resize_map
from .levels import has_data

_LEAST_GAP, _MOST_FAR = 48, 0.3


def _as_colour(value: Value) -> tuple[int, ...]:
    return value if isinstance(value, tuple) else (value,) * 3


@dataclass(frozen=True)
class BlurredLabels:
    """Saved as JPEG, or with soft edges. Each pixel takes the nearest listed value.

    Between more than two values a blend may look like a third, so a pixel that is near none is ignored.
    """

    codec: LabelCodec

    def __post_init__(self) -> None:
        if self.gap < _LEAST_GAP:
            raise CAGError(
                f"label_style='blurred' needs class values at least {_LEAST_GAP} apart, such as 0 and 255. Give them "
                '(label_values; --classes), or export the labels again as PNG.'
            )

    @property
    def _meanings(self) -> list[tuple[int, np.ndarray]]:
        listed = [*enumerate(self.codec.class_values), (IGNORE, self.codec.ignore_values or ())]
        return [(index, np.array(_as_colour(value), np.float32)) for index, values in listed for value in values]

    @property
    def gap(self) -> float:
        own = self._meanings
        return min((float(abs(a - b).max()) for one, a in own for other, b in own if one != other), default=0)

    def inspect(self, path: str) -> tuple[tuple[int, int], bool]:
        return inspect(path)

    def read(self, path: str) -> np.ndarray:
        raster = read_raster(path)
        pixels = raster.pixels[..., : 3 if raster.colour else 1].astype(np.float32)
        labels, least = np.zeros(pixels.shape[:2], np.uint8), np.full(pixels.shape[:2], np.inf, np.float32)
        for index, colour in self._meanings:
            distance = np.sqrt(np.square(pixels - colour).mean(2))
            labels[distance < least] = index
            np.minimum(least, distance, out=least)
        far = least > self.gap / 5
        if far.mean() > _MOST_FAR:
            raise CAGError(f'{path}: {far.mean():.0%} of it is near no class value, so it is no mask of these classes.')
        return labels if len(self._meanings) == 2 else np.where(far, np.uint8(IGNORE), labels)


@dataclass(frozen=True)
class ObjectLabels:
    """Each object has a number or a colour of its own. All are the second class, and 0 or black is the first."""

    codec: LabelCodec

    def __post_init__(self) -> None:
        if len(self.codec.class_values) != 2:
            raise CAGError("label_style='objects' needs two classes: the background, and what the objects are.")

    def inspect(self, path: str) -> tuple[tuple[int, int], bool]:
        return self.codec.inspect(path)

    def read(self, path: str) -> np.ndarray:
        self.inspect(path)
        raster, ids = read_stored(path), object_ids(path)
        labels = (ids != 0).view(np.uint8)
        ignored = [value for value in self.codec.ignore_values or () if isinstance(value, int)]
        known = has_data(raster.pixels[..., 0], raster.no_data or None)
        labels[np.isin(ids, ignored) | (ids < 0) | ~known] = IGNORE
        return labels


def object_ids(path: str) -> np.ndarray:
    raster = read_stored(path)
    bands = np.nan_to_num(raster.pixels[..., : 3 if raster.colour else 1], nan=-1).astype(np.int64)
    return bands[..., 0] if (bands == bands[..., :1]).all() else bands @ [1 << 32, 1 << 16, 1]


@dataclass(frozen=True)
class MergedLabels:
    """Several masks of one image. Each is laid over the others' first class, and they must not contradict."""

    reader: LabelReader
    files: Sequence[str] = field(repr=False)

    def inspect(self, path: str) -> tuple[tuple[int, int], bool]:
        return self.reader.inspect(path)[0], False

    def read(self, path: str) -> np.ndarray:
        labels = self.reader.read(path).copy()
        for file in self.files:
            other = self.reader.read(file)
            check_size(file, other.shape, labels.shape)
            other = resize_map(other, labels.shape)
            if ((other != labels) & (other != 0) & (labels != 0) & (other != IGNORE) & (labels != IGNORE)).any():
                raise CAGError(f'{file}: gives some pixels another class than {path} does. Merge them, or remove one.')
            np.copyto(labels, other, where=(labels == 0) | ((labels == IGNORE) & (other != 0)))
        return labels


@dataclass(frozen=True)
class PlacedLabels:
    """A GeoTIFF on another grid than its image's, laid where it belongs. What it does not cover is ignored."""

    reader: LabelReader
    matrix: tuple[float, ...]  # 2 by 3: from the image's pixels to the label's
    size: tuple[int, int]

    def inspect(self, path: str) -> tuple[tuple[int, int], bool]:
        return self.size, self.reader.inspect(path)[1]

    def read(self, path: str) -> np.ndarray:
        matrix = np.reshape(self.matrix, (2, 3))
        matrix[:, 2] += matrix[:, :2].sum(1) / 2 - 0.5  # OpenCV counts from a pixel's centre
        flags = cv2.INTER_NEAREST | cv2.WARP_INVERSE_MAP
        return cv2.warpAffine(self.reader.read(path), matrix, self.size[::-1], flags=flags, borderValue=IGNORE)  # type: ignore[call-overload]


def on_image_grid(reader: LabelReader, image: str, label: str) -> LabelReader:
    """``reader``, or one that resamples by georeference where both files have one and they differ."""
    ours, theirs = header_for(image), header_for(label)
    if ours.place is None or theirs.place is None:
        return reader
    if None not in (systems := (ours.place.system, theirs.place.system)) and systems[0] != systems[1]:
        raise CAGError(
            f'{label}: its georeference is in EPSG:{systems[1]}, but its image is in EPSG:{systems[0]}. Reproject it '
            "to the image's grid, with nearest neighbours."
        )
    corners = np.array([[0, 0], [1, 0], [0, 1], [1, 1]])
    found = theirs.place.to_pixels(ours.place.to_map(corners * ours.size[::-1]))
    if abs(found - corners * theirs.size[::-1]).max() <= 0.5 and ours.size == theirs.size:
        return reader
    if (found.min(0) >= theirs.size[::-1]).any() or (found.max(0) <= 0).any():
        raise CAGError(f'{label}: by its georeference it lies nowhere on {image}. Correct it, or pair another label.')
    matrix = np.linalg.solve(theirs.place.matrix, ours.place.matrix)[:2]
    return PlacedLabels(reader, tuple(matrix.round(9).ravel().tolist()), ours.size)


STYLES: dict[str, Callable[[LabelCodec], LabelReader]] = {'blurred': BlurredLabels, 'objects': ObjectLabels}
