"""Pure functions from measurements and an effort to settings, each with its reason."""

from dataclasses import dataclass
from typing import Any, Generic, TypeVar

import numpy as np

from .measure import Looks, Structures, likeness

Value = TypeVar('Value')
# For each effort: the factor on every length, the factor on an image's area, and the number of stages.
EFFORTS = {'quick': (0.3, 0.6, 2), 'normal': (1.0, 1.0, 3), 'thorough': (4.0, 2.0, 4)}


@dataclass(frozen=True)
class Choice(Generic[Value]):
    value: Value
    reason: str


@dataclass(frozen=True)
class Device:
    recipe: str
    output_stride: int
    areas: tuple[int, int]  # the least and the usual most pixels of an image at the working scale
    crops: tuple[int, int]
    pretrain: int  # iterations at the smallest crop and a batch of 4
    stage: int
    labelled_pixels: int  # how much of the target a stage labels
    workers: int
    opinion: tuple[int, int]  # the second opinion's source cells, and its steps


DEVICES = {
    'cpu': Device('cag/auto_cpu.py', 2, (192**2, 550**2), (128, 160), 750, 150, 10_000_000, 0, (30_000, 350)),
    'cuda': Device('cag/auto_gpu.py', 4, (448**2, 1100**2), (384, 512), 6000, 1000, 3_000_000_000, 4, (200_000, 1000)),
}
# The thinnest class should be this many output cells wide: where that is cheap, and at the least.
_AMPLE_CELLS, _LEAST_CELLS = 4, 1.5
_SCENE_SHARE = 0.625
_LEAST_REGIONS, _REGIONS_A_CROP = 2, 2.4
_MOST_ENLARGED = 2
_SAME_FRAMING = 0.3
_UPRIGHT, _SIDED = 0.1, 0.4
_CLEAR_SKEW, _SKEW_GAP = 0.2, 0.5
_ALIKE, _FAR_APART = 0.6, 1.5
_LEAST_LABELLED, _OPINION_OVERRUN = 8, 4
_SPARSE = 20  # a background is this many times the area of a sparse class
RAGGED_SHARE = 0.3  # of the crops, where a class is sparse
MIXING = {'mix': {'type': 'ClassMix', 'probability': 0.5}}  # shows a sparse class against the target's background
# In a stage with true target labels. Where the source's labels follow other habits, the target's should win.
LOSSES_BESIDE_LABELS = {'source_ce': 0.3, 'source_dice': 0.3}


@dataclass(frozen=True)
class Appearance:
    reversal: Choice[float]  # the share of source images that become negatives
    restyle: Choice[bool]
    keep_colour: bool  # the domains share their colours, which may then be what tells the classes apart
    grey: bool = False


@dataclass(frozen=True)
class Plan:
    scales: Choice[dict[str, dict[str, Any]]]  # Resize's arguments, by domain
    crop: Choice[int]
    turn: Choice[bool]
    mirror: Choice[bool]
    appearance: Appearance
    batch: int
    lengths: dict[str, int]
    stages: int
    target_images: int
    opinion: Choice[dict[str, Any] | None]
    sparse: bool = False


def framed_alike(source: Looks, target: Looks) -> bool:
    """Whether the images are views of one kind of thing, such as a street or an eye, and not tiles of a surface."""
    return min(likeness(looks.layouts, looks.layouts) for looks in (source, target)) > _SAME_FRAMING


def _area(looks: Looks) -> float:
    return float(np.median(looks.sizes.prod(1)))


def _thinnest(labels: Structures) -> float:
    """Of many classes, the few thinnest are passed over: they may be specks."""
    widths = labels.widths[np.isfinite(labels.widths)]
    return float(np.quantile(widths, 0.2, method='lower')) if len(widths) else np.inf


def _broad(labels: Structures) -> float:
    """The usual width of a region. The largest class is left out: it is what the others are seen against."""
    others = np.isfinite(labels.widths) & (np.arange(len(labels.shares)) != labels.shares.argmax())
    return float(np.average(labels.widths[others], weights=labels.shares[others])) if others.any() else 0


def choose_scales(
    source: Looks, target: Looks, labels: Structures, device: Device, area_factor: float
) -> Choice[dict[str, float]]:
    width, framed = _thinnest(labels), framed_alike(source, target)
    least, usual = device.areas[0], device.areas[1] * area_factor
    ample, needed = (cells * device.output_stride / width for cells in (_AMPLE_CELLS, _LEAST_CELLS))
    affordable = (usual / _area(source)) ** 0.5
    if not framed:  # a large scene is many tiles, and is no reason to look less closely
        affordable = max(affordable, ample * _SCENE_SHARE)
    # Thin classes may overrun the budget, but a framed view only so far: it needs its context in the crop.
    scale = max(
        min(ample, affordable, 1), min(needed, 1.5 * affordable if framed else np.inf, device.output_stride / 2)
    )
    # Broad classes are told by their context, which a crop must hold. Thin ones give way to that, by up to a half.
    scale = min(scale, max(device.crops[1] / (_LEAST_REGIONS * max(_broad(labels), 1)), min(needed, 1) / 2))
    smallest = _area(source) if framed else min(_area(source), _area(target))
    scale = max(scale, min((least / smallest) ** 0.5, _MOST_ENLARGED * device.output_stride / 2))
    reason = f'Thin classes are about {width:.1f} pixels wide in the source, and {width * scale:.1f} at this scale. '
    if framed:
        other = scale * (_area(source) / _area(target)) ** 0.5
        reason += 'The images are framed alike, so the target is brought to the same size as the source.'
    else:
        other = scale
        reason += 'The images look like tiles, so a pixel is taken to be the same size in both domains.'
    return Choice({'source': float(f'{scale:.3g}'), 'target': float(f'{other:.3g}')}, reason)


def _resize_arguments(looks: Looks, scale: float, framed: bool) -> dict[str, Any]:
    # OpenCV averages four bands at most.
    method = {'interpolation': 'area'} if scale < 0.5 and looks.bands <= 4 else {}
    areas = looks.sizes.prod(1)
    if framed and areas.max() > 1.5 * areas.min():  # one view at several resolutions
        return {'scale': tuple(round(side * scale) for side in np.median(looks.sizes, axis=0).tolist()), **method}
    return {'scale_factor': scale, **method}


def choose_crop(labels: Structures, scale: float, shortest: float, device: Device) -> Choice[int]:
    broad = _broad(labels) * scale
    side = min(np.clip(round(_REGIONS_A_CROP * broad / 32) * 32, *device.crops), max(shortest // 32 * 32, 64))
    return Choice(int(side), f'Regions are about {broad:.0f} pixels across at that scale; a crop should hold a few.')


def choose_mirror(labels: Structures) -> Choice[bool]:
    if labels.sided > _SIDED:
        return Choice(False, 'Two classes would swap places, as left and right lungs do, so images are not mirrored.')
    return Choice(True, "No two classes are each other's mirror image, so images are mirrored.")


def is_sparse(labels: Structures) -> bool:
    """Whether a background fills most of the labels and dwarfs some class, as a surface does its defects."""
    shares = labels.shares[labels.shares > 0]
    return bool(len(shares) and shares.max() > max(0.5, _SPARSE * shares.min()))


def choose_appearance(source: Looks, target: Looks) -> Appearance:
    ours, theirs = float(np.median(source.skews)), float(np.median(target.skews))
    framed, opposed = framed_alike(source, target), ours * theirs < 0
    # A street is brighter at its top by day and at its bottom by night, so a negative layout counts only in grey.
    negative = framed and source.grey and target.grey and likeness(source.layouts, target.layouts) < -_SAME_FRAMING
    evidence = f'Bright detail on dark scores {ours:+.2f} in the source and {theirs:+.2f} in the target'
    if negative or (opposed and min(abs(ours), abs(theirs)) > _CLEAR_SKEW):
        reversal = Choice(0.7, f'{evidence}: the contrast is reversed.')
    elif opposed and abs(ours - theirs) > _SKEW_GAP and not framed:
        reversal = Choice(0.3, f'{evidence}: the contrast may be reversed.')
    else:
        reversal = Choice(0.0, f'{evidence}: the contrast is not reversed.')

    def gaps(first: Looks, second: Looks) -> np.ndarray:
        return np.abs(first.colours[:, None] - second.colours[None]).mean(2)

    within = max(float(np.median(gaps(looks, looks))) for looks in (source, target))
    ratio = float(np.median(gaps(source, target).min(0))) / max(within, 4)
    far = ratio > _FAR_APART or reversal.value > 0
    alike, grey = ratio < _ALIKE and not far, source.grey and target.grey
    if alike:
        outcome = 'they are changed only mildly' if grey else 'they are left as they are'
    else:
        outcome = 'the stages restyle the source as the target' if far else 'they are changed at random'
    reason = f"The domains' colours are {ratio:.1f} times their own spread apart, so {outcome}."
    return Appearance(reversal, Choice(far, reason), alike, grey)


def images_to_label(area: float, device: Device, effort: str) -> int:
    """``area`` is a target image's, at the working scale."""
    return max(round(device.labelled_pixels * EFFORTS[effort][1] / area), _LEAST_LABELLED)


def choose_opinion(bands: int, area: float, count: int, device: Device, effort: str) -> Choice[dict[str, Any] | None]:
    factor, (cells, steps) = EFFORTS[effort][1], device.opinion
    if bands != 3:
        return Choice(None, 'There is no second opinion on the target, since DINOv2 knows colour and grey images only.')
    if area * min(count, _LEAST_LABELLED) > _OPINION_OVERRUN * factor * device.labelled_pixels:
        return Choice(None, 'There is no second opinion on the target: on scenes this large it would outlast training.')
    settings = {'type': 'SecondOpinion', 'cells': round(cells * factor), 'steps': steps}
    return Choice(settings, "A frozen DINOv2 gives a second opinion on the target's labels.")


def make_plan(source: Looks, target: Looks, labels: Structures, device: Device, effort: str) -> Plan:
    length_factor, area_factor, stages = EFFORTS[effort]
    looks, scales = {'source': source, 'target': target}, choose_scales(source, target, labels, device, area_factor)
    shortest = min(np.median(looks[name].sizes[:, 1]) * scale for name, scale in scales.value.items())
    crop, appearance = choose_crop(labels, scales.value['source'], shortest, device), choose_appearance(source, target)
    batch = 4 if crop.value <= device.crops[0] else 3
    # A larger crop gets fewer steps, but not in proportion: it has more to learn.
    length_factor *= min(4 * device.crops[0] ** 2 / (batch * crop.value**2), 1) ** 0.75
    lengths = {'pretrain': device.pretrain, 'stage': device.stage}
    upright, framed = labels.upright > _UPRIGHT or labels.sided > _SIDED, framed_alike(source, target)
    resizes = {name: _resize_arguments(looks[name], scale, framed) for name, scale in scales.value.items()}
    # Under one factor, a few large images among small ones make most of the cost.
    usual = _area(target) if 'scale' in resizes['target'] else float(target.sizes.prod(1).mean())
    area = usual * scales.value['target'] ** 2
    return Plan(
        Choice(resizes, scales.reason),
        crop,
        Choice(
            not upright,
            'The classes have their places in the frame, so crops stay upright.'
            if upright
            else 'The classes lie anywhere in the frame, so crops are turned too.',
        ),
        choose_mirror(labels),
        appearance,
        batch,
        {name: round(length * length_factor) for name, length in lengths.items()},
        stages,
        images_to_label(area, device, effort),
        choose_opinion(target.bands, area, len(target.sizes), device, effort),
        is_sparse(labels),
    )


def appearance_settings(appearance: Appearance) -> dict[str, dict[str, Any]]:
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
