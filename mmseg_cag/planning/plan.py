"""Pure functions from measurements and an effort to settings, each with its reason."""

from dataclasses import dataclass

import numpy as np

from ..models.network import WHOLE_PIXELS
from ..networks.vit import PATCH
from ..records import NewSettings
from .appearance import Appearance, choose_appearance
from .devices import EFFORTS, Choice, Device
from .geometry import choose_crop, choose_mirror, choose_scales, choose_turn, framed_alike, resize_arguments, usual_area
from .measure import ImageStatistics, LabelStatistics

_LEAST_LABELLED, _LEAST_STAGES = 8, 2
_ZOOMS = (0.75, 2.0)
_SPARSE = 20  # a background is this many times the area of a sparse class
RAGGED_SHARE = 0.3  # of the crops, where a class is sparse
MIXING = {'mix': {'type': 'ClassMix', 'probability': 0.5}}  # shows a sparse class against the target's background
# Changes to the target's images never reach cached features, and they move the borders that the stages draw.
FEATURE_PERTURBATION = {'target_jitter': None, 'target_noise': None, 'target_features': {'type': 'FeatureDropout'}}
# In a stage with true target labels, or a stronger teacher's. Where the source's labels differ, these should win.
LOSSES_BESIDE_LABELS = {'source_ce': 0.3, 'source_dice': 0.3}


@dataclass(frozen=True)
class Geometry:
    scales: Choice[dict[str, NewSettings]]  # Resize's arguments, by domain
    crop: Choice[int]
    batch: int
    areas: tuple[float, float]  # a source and a target image's, at the working scale


@dataclass(frozen=True)
class PartnerPlan:
    encoder: Choice[NewSettings]  # DINOv2's arguments
    pool: Choice[dict[str, int]] | None  # how many images training keeps to, as CachedFeaturesHook takes it
    cached: bool = False  # whether training crops get their features from the cache, which holds no large scene


@dataclass(frozen=True)
class Plan:
    scales: Choice[dict[str, NewSettings]]  # Resize's arguments, by domain
    crop: Choice[int]
    turn: Choice[bool]
    mirror: Choice[bool]
    appearance: Appearance
    batch: int
    lengths: dict[str, int]
    stages: int
    target_images: int
    sparse: bool = False
    partner: PartnerPlan | None = None


def is_sparse(labels: LabelStatistics) -> bool:
    """Whether a background fills most of the labels and dwarfs some class, as a surface does its defects."""
    shares = labels.shares[labels.shares > 0]
    return bool(len(shares) and shares.max() > max(0.5, _SPARSE * shares.min()))


def images_to_label(area: float, device: Device, effort: str) -> int:
    """``area`` is a target image's, at the working scale."""
    return max(round(device.labelled_pixels * EFFORTS[effort][1] / area), _LEAST_LABELLED)


def window_for(crop: int, zoom: float) -> int:
    """DINOv2's cells along a crop's side."""
    return max(round(crop * zoom / PATCH), 4)


def choose_partner(geometry: Geometry, counts: tuple[int, int], device: Device, effort: str) -> PartnerPlan | None:
    """``counts`` are of the source's and the target's images."""
    if (partner := device.partner) is None:
        return None
    factor, areas, crop = EFFORTS[effort][1], geometry.areas, geometry.crop.value
    area = np.clip(areas[1], areas[0] / 2, areas[0] * 2)  # the target's rests on a guess at its scale
    zoom = round(float(np.clip(partner.side * max(factor, 1) ** 0.25 / area**0.5, *_ZOOMS)), 2)
    encoder: NewSettings = {'size': partner.sizes[0], 'zoom': zoom}
    reason = f'DINOv2 sees the images at {zoom:g} of the working scale, so its cells are {PATCH / zoom:.0f} pixels.'
    if partner.encoded is None or max(areas) > WHOLE_PIXELS:
        encoder['window'] = window_for(crop, zoom)
        reason += ' It learns from crops, so it takes images in windows of that size.'
    if partner.encoded is None:
        return PartnerPlan(Choice(encoder, reason), None)
    costs, budgets = np.multiply(areas, (zoom / partner.side) ** 2), np.multiply(partner.encoded, factor**1.5)
    spare = (budgets - costs * counts).clip(min=0)[::-1]  # what one domain cannot use, the other may
    source, target = ((budgets + spare) / costs).round().clip(_LEAST_LABELLED, 4 * budgets).astype(int).tolist()
    counts_kept = {'source_views': source, 'target_images': target}
    keeping = Choice(counts_kept, 'Encoding is most of the cost, so training keeps to this many images.')
    return PartnerPlan(Choice(encoder, reason), keeping, areas[1] <= WHOLE_PIXELS)


def phase_lengths(device: Device, effort: str, pixels: int) -> dict[str, int]:
    """A batch of more ``pixels`` gets fewer steps, but not in proportion: it has more to teach."""
    factor = EFFORTS[effort][0] * min(4 * device.crops[0] ** 2 / pixels, 1) ** 0.75
    return {'pretrain': round(device.pretrain * factor), 'stage': round(device.stage * factor)}


def teaching_stage(usual_iters: int) -> NewSettings:
    """The last stage of a small network that will predict alone: it has more to learn from the pair's labels."""
    return {'iters': 3 * usual_iters, 'lr': 2e-3, 'lr_mults': {'backbone': 0.25}, 'losses': LOSSES_BESIDE_LABELS}


def choose_geometry(
    source: ImageStatistics,
    target: ImageStatistics,
    labels: LabelStatistics,
    device: Device,
    effort: str,
    final: bool = False,
) -> Geometry:
    """Unless the guess at the target's scale is ``final``, the source alone decides its own scale and the crop."""
    statistics = {'source': source, 'target': target}
    scales = choose_scales(source, target, labels, device, EFFORTS[effort][1], final)
    sides = [np.median(statistics[name].sizes[:, 1]) * scale for name, scale in scales.value.items()]
    crop = choose_crop(labels, scales.value['source'], min(sides) if final else sides[0], device)
    batch = 4 if crop.value <= device.crops[0] else 3
    framed = framed_alike(source, target) and not (source.pixel_size and target.pixel_size)
    resizes = {name: resize_arguments(statistics[name], scale, framed) for name, scale in scales.value.items()}
    # Under one factor, a few large images among small ones make most of the cost.
    source_area, area = (
        (usual_area(statistics[name]) if 'scale' in resizes[name] else float(statistics[name].sizes.prod(1).mean()))
        * scale**2
        for name, scale in scales.value.items()
    )
    return Geometry(Choice(resizes, scales.reason), crop, batch, (source_area, area))


def make_plan(
    source: ImageStatistics,
    target: ImageStatistics,
    labels: LabelStatistics,
    device: Device,
    effort: str,
    geometry: Geometry | None = None,
) -> Plan:
    """A model that is already trained brings its own ``geometry``."""
    geometry = geometry or choose_geometry(source, target, labels, device, effort)
    crop, area = geometry.crop, geometry.areas[1]
    return Plan(
        geometry.scales,
        crop,
        choose_turn(labels),
        choose_mirror(labels),
        choose_appearance(source, target),
        geometry.batch,
        phase_lengths(device, effort, geometry.batch * crop.value**2),
        max(device.stages + EFFORTS[effort][2], _LEAST_STAGES),
        images_to_label(area, device, effort),
        is_sparse(labels),
        choose_partner(
            geometry, (source.count or len(source.sizes), target.count or len(target.sizes)), device, effort
        ),
    )
