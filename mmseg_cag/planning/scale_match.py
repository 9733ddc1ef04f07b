"""How large things are in the target beside the source, by what the images show.

File sizes and headers can mislead. The target is therefore shown to DINOv2 at several scales, to find the one at which
each part of the source has its closest likeness there.
"""

import functools
import itertools
from collections.abc import Callable, Iterable, Iterator, Mapping
from dataclasses import dataclass

import cv2
import numpy as np
import torch
import torch.nn.functional as F
from mmcv import rescale_size
from torch import Tensor

from ..datasets.transforms import load_image
from ..datasets.union import SegDataset
from ..engine.passes import scattered
from ..equations.selection import evenly
from ..errors import CAGError
from ..networks.dino import DINOv2
from ..networks.encoder import IMAGENET, three_bands
from ..networks.vit import PATCH
from ..records import Settings

Encode = Callable[[Tensor], Tensor]
_CROPS, _SIDE = 12, 14 * PATCH
_CELLS, _LEAST_CELLS = 600, 300  # more cells hold a closer likeness by chance, so each scale gets about as many
_BLOCK = 7  # earlier blocks follow the sharpness, and later ones vary little with scale
_MOST_OCTAVES = 3
_LEAST_GAIN = 0.005  # in cosine; without it, chance would lead the search where all scales look alike
# A right scale has been measured nearly an octave off, and training rescales its crops anyway.
TOLERATED = 2.25


@dataclass(frozen=True)
class Patch:
    """A part of an image, in RGB, that is large enough for a crop at any scale."""

    pixels: np.ndarray
    scale: float  # from its pixels to the encoder's, as planned

    def crop(self, octaves: int) -> Tensor:
        """(1, 3, H, W): its middle, normalised, at ``2 ** octaves`` times the planned scale."""
        scale = self.scale * 2.0**octaves
        part = _window(self.pixels, _SIDE / scale, (0.5, 0.5))
        size = [max(round(side * scale / PATCH), 1) * PATCH for side in part.shape[1::-1]]
        part = cv2.resize(part, size, interpolation=cv2.INTER_AREA if scale < 1 else cv2.INTER_LINEAR)
        return IMAGENET(torch.from_numpy(part).permute(2, 0, 1)[None] / 255)


def _window(image: np.ndarray, side: float, place: Iterable[float]) -> np.ndarray:
    """A square, or as much of one as the image has. ``place`` runs from 0 to 1 down and across."""
    length = max(round(side), 1)
    top, left = (round(share * max(full - length, 0)) for share, full in zip(place, image.shape, strict=False))
    return image[top : top + length, left : left + length]


def patches_of(images: Iterable[np.ndarray], count: int, resize: Settings, zoom: float) -> Iterator[Patch]:
    """Of ``count`` images as they are loaded, with ``Resize``'s arguments. Each of a few images gives several."""
    random = np.random.default_rng(0)
    for image in images:
        size = image.shape[1::-1]
        scale = zoom * (resize.get('scale_factor') or rescale_size(size, tuple(resize['scale']), True)[1])
        for _ in range(-(-_CROPS // count)):
            part = _window(image, 2**_MOST_OCTAVES * _SIDE / scale, random.random(2))
            # An image that is no larger than this part would otherwise give the same middle each time.
            part = _window(part, max(0.8 * max(part.shape[:2]), _SIDE / scale), random.random(2))
            bands = three_bands(torch.arange(image.shape[2])[None])[0].tolist()
            yield Patch(np.ascontiguousarray(part[..., bands[::-1] if image.shape[2] == 3 else bands]), scale)


@torch.no_grad()
def _cells(encode: Encode, patches: Iterable[Patch], octaves: int) -> Tensor:
    """Rows of unit length. Each channel is standardised first, which removes most of a domain's own look."""
    rows = torch.cat([encode(patch.crop(octaves))[0].flatten(1).T for patch in patches])
    rows = (rows - rows.mean(0)) / (rows.std(0, correction=0) + 1e-6)
    return F.normalize(rows[scattered(len(rows), _CELLS)], dim=1)


def peak_of(score: Callable[[int], float], most: int) -> float:
    """Where ``score`` is highest, by a climb from 0 in whole steps and a parabola through the top three.

    A score of minus infinity marks a place that cannot be measured.
    """
    place = 0
    while abs(place) < most:
        best = max((place, place - 1, place + 1), key=score)
        if best == place:
            before, after = score(place) - score(place - 1), score(place) - score(place + 1)
            return place + ((before - after) / (2 * (before + after)) if 0 < before + after < np.inf else 0)
        place = best
    return place


def matching_factor(encode: Encode, source: Iterable[Patch], target: Iterable[Patch]) -> float:
    """The factor on the target's planned scale that makes it most like the source, or 1 if none is clearly better."""
    wanted, patches = _cells(encode, source, 0), list(target)

    @functools.cache
    def likeness(octaves: int) -> float:
        found = _cells(encode, patches, octaves)
        # From the source to the target: the other way round, a target that is shrunk or blurred to nothing would win.
        return float((wanted @ found.T).amax(1).mean()) if len(found) >= _LEAST_CELLS else -np.inf

    peak = peak_of(likeness, _MOST_OCTAVES) if len(wanted) >= _LEAST_CELLS else 0
    return 2.0**peak if round(peak) and likeness(round(peak)) >= likeness(0) + _LEAST_GAIN else 1.0


def measure_factor(sets: Mapping[str, SegDataset], resizes: Mapping[str, Settings], area: float) -> float:
    """:func:`matching_factor` of the ``source`` and ``target`` sets; 1 where DINOv2-small cannot be had.

    ``resizes`` has ``Resize``'s arguments for each, and ``area`` is that of a source image after them.
    """
    zoom = float(np.clip(2 * _SIDE / area**0.5, 0.75, 2))  # a crop shows about a quarter of an image
    encoder = DINOv2('small', out_indices=(_BLOCK,), kernels='auto').eval()
    try:
        encoder.init_weights()
    except CAGError:
        return 1.0

    def patches(domain: str) -> Iterator[Patch]:
        shown = evenly(len(sets[domain]), _CROPS)
        images = map(load_image, map(sets[domain].get_data_info, shown))
        return itertools.islice(patches_of(images, len(shown), resizes[domain], zoom), _CROPS)

    return matching_factor(encoder.encode, patches('source'), patches('target'))
