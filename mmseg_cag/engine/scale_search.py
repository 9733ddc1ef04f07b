"""Find the scale at which a trained model is surest of some images. Its accuracy is highest near there too.

Headers and framing can mislead, and the target has no labels to try a scale on.
"""

import functools
import math
from collections.abc import Callable, Iterable, Sequence

import cv2
import numpy as np
import torch
from mmengine.dataset import Compose
from torch import Tensor

from ..datasets.profiles import interpolation_for, rescaled, sizing_step
from ..datasets.transforms import replace_steps
from ..datasets.union import SegDataset
from ..equations.selection import evenly
from ..inference import TiledModel
from ..models.segmentor import UDASegmentor
from ..progress import track
from ..records import Entry, Settings, kind_of

CROPS = 10
_MOST_OCTAVES = 3
# In sureness, for each octave. Less may be the chance of which crops were seen, or the loss of the thin, hard parts.
_CLEAR_GAIN = 0.02
_LEAST_SIDE = 24  # of an image at a scale that is tried
_NOT_ON_CROPS = ('Load', 'Resize', 'Pad', 'RandomFlip')  # how these steps' names begin


def sureness(logits: Iterable[Tensor]) -> float:
    """The mean over the classes of the precision that (C, h, w) ``logits`` expect of themselves.

    Each pixel counts for a class by its probability, so a class that is nowhere predicted has a low precision.
    """
    probabilities = torch.cat([maps.flatten(1) for maps in logits], dim=1).double().softmax(0)
    return float((probabilities.square().sum(1) / probabilities.sum(1).clamp(min=1e-30)).mean())


def surest_octave(score: Callable[[float], float]) -> float:
    """Where ``score`` is highest, to half a step, once each step from 0 has been paid for with a clear gain.

    It climbs from 0 in whole steps, and then tries the half step that a parabola through the best three points to.
    -inf marks what cannot be measured.
    """
    score, top = functools.cache(score), 0
    while abs(top) < _MOST_OCTAVES and (best := max((top, top - 1, top + 1), key=score)) != top:
        top = best

    def net(octave: float) -> float:
        """On a flat top, chance would otherwise lead far from the guess."""
        steps = max(abs(octave), 1) if octave else 0
        return score(octave) - steps * _CLEAR_GAIN

    place = max(range(min(top, 0), max(top, 0) + 1), key=net)
    if abs(place) == _MOST_OCTAVES:
        return place
    before, after = net(place) - net(place - 1), net(place) - net(place + 1)
    half = round((before - after) / (before + after)) / 2 if 0 < before + after < math.inf else 0
    return max((place, place + half), key=net) if half else place


def _crop(image: np.ndarray, scales: np.ndarray, side: int, place: np.ndarray) -> np.ndarray:
    """Up to ``side`` pixels square of the image at (down, across) ``scales``. ``place`` runs from 0 to 1 likewise."""
    spans = np.clip(np.rint(side / scales), 1, image.shape[:2]).astype(int)
    top, left = np.rint(place * (image.shape[:2] - spans)).astype(int)
    height, width = np.clip(np.rint(spans * scales), 1, side).astype(int).tolist()
    method = cv2.INTER_AREA if interpolation_for(scales.max(), image.shape[2]) else cv2.INTER_LINEAR
    part = image[top : top + spans[0], left : left + spans[1]]
    return np.atleast_3d(cv2.resize(part, (width, height), interpolation=method))


def _crops(infos: Sequence[Entry], steps: Sequence[Settings], side: int) -> dict[float, list[np.ndarray]]:
    """By half octave from the first guess, crops at the same places. Each image is read once."""
    load = Compose(replace_steps(list(steps[:1]), {'LoadImageFromFile': 'mmseg.LoadAnyImage'}))
    random = np.random.default_rng(0)
    crops: dict[float, list[np.ndarray]] = {half / 2: [] for half in range(-2 * _MOST_OCTAVES, 2 * _MOST_OCTAVES + 1)}
    for info in infos:
        image = np.atleast_3d(load(dict(info))['img'])
        own = rescaled(steps, info.get('profile_scale', 1), image.shape[2])
        resize = Compose([] if (place := sizing_step(own)) is None else [own[place]])
        scales = np.divide(resize({'img': np.zeros(image.shape[:2], np.uint8)})['img'].shape, image.shape[:2])
        for middle in random.random((-(-CROPS // len(infos)), 2)):
            for octave, found in crops.items():
                crop = _crop(image, scales * 2.0**octave, side, middle)
                if not (found and np.array_equal(crop, found[-1])):  # a small image gives the same crop each time
                    found.append(crop)
    return crops


@torch.no_grad()
def surest_factor(
    model: UDASegmentor, infos: Sequence[Entry], steps: Sequence[Settings], side: int, log: Callable[[str], None]
) -> float:
    """The factor on the scale of the pipeline ``steps``, for the images of some of a dataset's entries."""
    crops, tiled = _crops(infos, steps, side), TiledModel(model.eval())
    pack = Compose([step for step in steps[1:] if not kind_of(step).startswith(_NOT_ON_CROPS)])
    found = {}

    def logits(crop: np.ndarray) -> Tensor:
        item = pack({'img': crop, 'img_shape': crop.shape[:2], 'ori_shape': crop.shape[:2]})
        return tiled.forward(tiled.images(item))[1][0].cpu()

    def score(octave: float) -> float:
        if octave < 0 and np.median([min(crop.shape[:2]) for crop in crops[octave]]) < _LEAST_SIDE:
            return -math.inf
        found[octave] = sureness(map(logits, track(crops[octave], len(crops[octave]), 'Trying a scale', log)))
        return found[octave]

    factor = float(f'{2 ** surest_octave(score):.3g}')
    log('Sureness by the factor on the scale: ' + ', '.join(f'{2**at:.3g}: {found[at]:.3f}' for at in sorted(found)))
    return factor


def surest_factors(
    model: UDASegmentor,
    target: SegDataset,
    count: int,
    steps: Sequence[Settings],
    side: int,
    log: Callable[[str], None],
) -> list[float]:
    """For each of the target's ``count`` profiles."""
    numbers = np.array([target.get_data_info(index).get('profile', 0) for index in range(len(target))])
    factors = []
    for own in (np.flatnonzero(numbers == number).tolist() for number in range(count)):
        infos = [target.get_data_info(own[place]) for place in evenly(len(own), CROPS)]
        factors.append(surest_factor(model, infos, steps, side, log) if infos else 1.0)
    return factors


def describe_factors(factors: Sequence[float]) -> str:
    if set(factors) == {1}:
        return 'The target stays at the scale that its files suggest: the model is not clearly surer at another.'
    listed = ', '.join(f'{factor:g}' for factor in factors)
    return (
        f'The model is clearly surer of the target{"" if len(factors) == 1 else " folders"} at {listed} times the '
        'scale that the files suggest, so it goes on at that. --scale-from files keeps to the files.'
    )
