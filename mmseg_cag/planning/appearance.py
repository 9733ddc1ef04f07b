"""Choose the colour augmentation from how the domains' image statistics differ."""

from dataclasses import dataclass

import numpy as np

from ..records import NewSettings
from .devices import Choice
from .geometry import SAME_FRAMING, framed_alike
from .measure import ImageStatistics, likeness

_CLEAR_SKEW, _SKEW_GAP = 0.2, 0.5
_ALIKE, _FAR_APART = 0.6, 1.5


@dataclass(frozen=True)
class Appearance:
    reversal: Choice[float]  # the share of source images that become negatives
    restyle: Choice[bool]
    keep_colour: bool  # the domains share their colours, which may then be what tells the classes apart
    grey: bool = False


def choose_appearance(source: ImageStatistics, target: ImageStatistics) -> Appearance:
    source_skew, target_skew = float(np.median(source.skews)), float(np.median(target.skews))
    framed, opposed = framed_alike(source, target), source_skew * target_skew < 0
    # A street is brighter at its top by day and at its bottom by night, so a negative layout counts only in grey.
    negative = framed and source.grey and target.grey and likeness(source.layouts, target.layouts) < -SAME_FRAMING
    evidence = f'Bright detail on dark scores {source_skew:+.2f} in the source and {target_skew:+.2f} in the target'
    if negative or (opposed and min(abs(source_skew), abs(target_skew)) > _CLEAR_SKEW):
        reversal = Choice(0.7, f'{evidence}: the contrast is reversed.')
    elif opposed and abs(source_skew - target_skew) > _SKEW_GAP and not framed:
        reversal = Choice(0.3, f'{evidence}: the contrast may be reversed.')
    else:
        reversal = Choice(0.0, f'{evidence}: the contrast is not reversed.')

    def gaps(first: ImageStatistics, second: ImageStatistics) -> np.ndarray:
        return np.abs(first.colours[:, None] - second.colours[None]).mean(2)

    within = max(float(np.median(gaps(statistics, statistics))) for statistics in (source, target))
    ratio = float(np.median(gaps(source, target).min(0))) / max(within, 4)
    far = ratio > _FAR_APART or reversal.value > 0
    alike, grey = ratio < _ALIKE and not far, source.grey and target.grey
    if alike:
        outcome = 'they are changed only mildly' if grey else 'they are left as they are'
    else:
        outcome = 'the stages restyle the source as the target' if far else 'they are changed at random'
    reason = f"The domains' colours are {ratio:.1f} times their own spread apart, so {outcome}."
    return Appearance(reversal, Choice(far, reason), alike, grey)


def appearance_settings(appearance: Appearance) -> dict[str, NewSettings]:
    """What each phase changes in the recipe's ``augment``."""
    share = appearance.reversal.value
    reverse = {'reverse': {'type': 'ReverseContrast', 'probability': share}} if share else {}
    style = {'style': {'type': 'HistogramMatch'}} if appearance.restyle.value else {}
    if appearance.keep_colour and not appearance.grey:
        kept = dict.fromkeys(('restyle', 'source_jitter', 'source_noise'))
        return {'pretrain': kept, 'warmup': {}, 'stage': {**kept, 'target_jitter': None}}
    if appearance.keep_colour:
        mild = {'restyle': None, 'source_jitter': {'strength': 0.5}}
        return {'pretrain': mild, 'warmup': {}, 'stage': mild}
    return {'pretrain': reverse, 'warmup': reverse, 'stage': {**reverse, **style}}
