"""Find the scale at which a trained model is surest of some images. Its accuracy is highest near there too.

Headers and framing can mislead, and the target has no labels to try a scale on.
"""

import functools
import itertools
import math
from collections.abc import Callable, Sequence

import cv2
import numpy as np
import torch
from mmengine.dataset import Compose
from torch import Tensor

from ..datasets.profiles import interpolation_for, rescaled, sizing_step
from ..datasets.transforms import replace_steps
from ..datasets.union import SegDataset
from ..equations.agreement import sureness
from ..equations.selection import evenly
from ..inference import TiledModel
from ..models.segmentor import UDASegmentor
from ..progress import track
from ..records import Entry, Settings, kind_of

Trial = tuple[float, int]  # in octaves from the first guess: the scale, and the middle one at which crops are cut
CROPS = 10
_MOST_OCTAVES = 3
_STARTS, _STEP = (0, -1, -2), 0.5  # in octaves
# In sureness, for each step. A larger scale sharpens the borders a little even where it shows nothing more.
_CLEAR_GAIN = 0.005
_CLEAR_LEAP = 0.03  # for each octave, between crops that show different things
_LEAST_SIDE = 24  # of an image at a scale that is tried
_NOT_ON_CROPS = ('Load', 'Resize', 'Pad', 'RandomFlip')  # how these steps' names begin


def surest_octave(score: Callable[[float, int], float]) -> float:
    """``score(octave, middle)`` is the sureness on the parts of the images that fill a crop at the octave ``middle``.

    It climbs for as long as the same parts are clearly surer a step further. Crops of one size would show other things
    at each scale, which matters more than a step does. But far too large a scale shows too little in a crop for any
    step to help, so the climb may begin lower.
    """
    score = functools.cache(score)

    def leap(octave: int) -> float:
        return score(octave, octave) - abs(octave) * _CLEAR_LEAP

    if start := max(_STARTS, key=leap):
        start = max((start, 1), key=leap)  # the guess is poor, which it may be in either direction

    def gain(place: float, step: float) -> float:
        middle = start + int(place - start)
        return score(place + step, middle) - score(place, middle)

    place, step = float(start), max((_STEP, -_STEP), key=functools.partial(gain, start))
    while abs(place) < _MOST_OCTAVES and gain(place, step) > _CLEAR_GAIN:
        place += step
    return place


def _resized(part: np.ndarray, scales: np.ndarray) -> np.ndarray:
    height, width = np.rint(part.shape[:2] * scales).clip(min=1).astype(int).tolist()
    method = cv2.INTER_AREA if interpolation_for(scales.max(), part.shape[2]) else cv2.INTER_LINEAR
    return np.atleast_3d(cv2.resize(part, (width, height), interpolation=method))


def _around(middle: int) -> list[Trial]:
    """Every step up to an octave either way."""
    return [(middle + float(offset), middle) for offset in np.arange(-1, 1 + _STEP, _STEP)]


def _crops(
    infos: Sequence[Entry], steps: Sequence[Settings], side: int, trials: Sequence[Trial]
) -> dict[Trial, list[np.ndarray]]:
    """For each trial, the parts that are ``side`` pixels square at its middle. Each image is read once."""
    load = Compose(replace_steps(list(steps[:1]), {'LoadImageFromFile': 'mmseg.LoadAnyImage'}))
    random = np.random.default_rng(0)
    crops: dict[Trial, list[np.ndarray]] = {trial: [] for trial in trials}
    for info in infos:
        image = np.atleast_3d(load(dict(info))['img'])
        own = rescaled(steps, info.get('profile_scale', 1), image.shape[2])
        resize = Compose([] if (place := sizing_step(own)) is None else [own[place]])
        scales = np.divide(resize({'img': np.zeros(image.shape[:2], np.uint8)})['img'].shape, image.shape[:2])
        places = random.random((-(-CROPS // len(infos)), 2))
        for (octave, middle), found in crops.items():
            height, width = spans = np.clip(np.rint(side / scales / 2.0**middle), 1, image.shape[:2]).astype(int)
            for top, left in np.unique(np.rint(places * (image.shape[:2] - spans)).astype(int), axis=0):
                found.append(_resized(image[top : top + height, left : left + width], scales * 2.0**octave))
    return crops


@torch.no_grad()
def surest_factor(
    model: UDASegmentor, infos: Sequence[Entry], steps: Sequence[Settings], side: int, log: Callable[[str], None]
) -> float:
    """The factor on the scale of the pipeline ``steps``, for the images of some of a dataset's entries."""
    tiled = TiledModel(model.eval())
    cut = _crops(infos, steps, side, [*_around(0), *((start, start) for start in _STARTS)])
    pack = Compose([step for step in steps[1:] if not kind_of(step).startswith(_NOT_ON_CROPS)])
    found = {}

    def logits(crop: np.ndarray) -> Tensor:
        item = pack({'img': crop, 'img_shape': crop.shape[:2], 'ori_shape': crop.shape[:2]})
        return tiled.forward(tiled.images(item))[1][0].cpu()

    def score(octave: float, middle: int) -> float:
        if (octave, middle) not in cut:
            cut.update(_crops(infos, steps, side, _around(middle)))
        crops = cut[octave, middle]
        if octave < 0 and np.median([min(crop.shape[:2]) for crop in crops]) < _LEAST_SIDE:
            return -math.inf
        found[middle, octave] = sureness(map(logits, track(crops, len(crops), 'Trying a scale', log)))
        return found[middle, octave]

    factor = float(f'{2 ** surest_octave(score):.3g}')
    for middle, tried in itertools.groupby(sorted(found), lambda key: key[0]):
        listed = ', '.join(f'{2**octave:.3g}: {found[middle, octave]:.3f}' for _, octave in tried)
        log(f'Sureness of the crops cut at {2.0**middle:g}, by the factor on the scale: {listed}')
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
