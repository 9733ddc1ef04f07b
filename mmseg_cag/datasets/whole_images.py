"""The pipeline of the anchor and labelling passes: whole images at the working scale, prepared as in training."""

import copy
import pickle
import random
from collections.abc import Mapping, Sequence

import numpy as np
import torch
from mmseg.registry import TRANSFORMS

from ..errors import CAGError
from ..records import Entry, NewSettings, Settings, kind_of

# Stock steps and ours that move pixels or augment them. A pass leaves these out.
_LEFT_OUT = frozenset(
    'CenterCrop GenerateEdge LoadAnnotations LoadAnyLabel LoadPseudoLabels PackSegInputs Pad PhotoMetricDistortion '
    'RandomChoiceResize RandomClassCrop RandomCrop RandomCutOut RandomFlip RandomGrayscale RandomMosaic RandomResize '
    'RandomRotFlip RandomRotate RandomScaledCrop Resize ResizeShortestEdge ResizeToMultiple'.split()
)
_NOT_FOR_IMAGES = (
    'BioMedical',
    'LoadBiomedical',
    'LoadDepth',
    'LoadMultipleRS',
    'ConcatCDInput',
    'RandomDepthMix',
    'SegRescale',
)
_TRIALS = 4


def resize_step(scale: float | Sequence[int] | Settings) -> NewSettings:
    """The ``Resize`` step for an entry of ``pass_scales``.

    That is a factor, the (longer, shorter) sides, or the step's arguments.
    """
    if isinstance(scale, Mapping):
        return {'type': 'Resize', 'keep_ratio': True, **scale}
    if not isinstance(scale, (int, float)):
        return {'type': 'Resize', 'keep_ratio': True, 'scale': tuple(scale)}
    return {'type': 'Resize', 'keep_ratio': True, 'scale_factor': float(scale)}


def fixed_resize(steps: Sequence[Settings]) -> Settings | None:
    return next((step for step in steps if kind_of(step) in ('Resize', 'ResizeShortestEdge')), None)


def _generators() -> bytes:
    return pickle.dumps((random.getstate(), np.random.get_state(), torch.get_rng_state().numpy()))


def _changes_pixels_alike(step: Settings, sample: Entry, key: str) -> Entry | None:
    """The step's result on ``sample`` if it is deterministic, or ``None`` if it is a random augmentation."""
    transform, before = TRANSFORMS.build(dict(step)), _generators()
    first, *others = (transform(copy.deepcopy(sample)) for _ in range(_TRIALS))
    if any(other is None or not np.array_equal(first['img'], other['img']) for other in others):
        return None
    # Albu draws even for a step of probability 1, so only its results can tell.
    if kind_of(step) == 'Albu' and all(part.get('p', 0.5) == 1 for part in step['transforms']):
        return first
    if _generators() != before or kind_of(step) == 'Albu':
        return None
    if first['img'].shape[:2] != sample['img'].shape[:2] or not np.array_equal(
        first['gt_seg_map'], sample['gt_seg_map']
    ):
        raise CAGError(
            f'{key}: the step {kind_of(step)} moves pixels or changes labels in the same way every time, which the '
            'anchor and labelling passes cannot follow. Apply it to the files beforehand.'
        )
    return first


def whole_image_steps(
    steps: Sequence[Settings], loaded: Entry, resize: Settings | None, labelled: bool, key: str
) -> list[Settings]:
    """Derive the passes' pipeline from the training pipeline ``steps``.

    ``loaded`` is its loader's output for one image, on which unknown steps are tried.
    """
    (loader, *rest), image = steps, loaded['img']
    size = np.minimum(image.shape[:2], 128)
    marks = (np.indices(size.tolist()).sum(0) // 3 % 2).astype(np.uint8)
    sample = {**loaded, 'img': image[: size[0], : size[1]].copy(), 'gt_seg_map': marks, 'seg_fields': ['gt_seg_map']}
    sample.update(img_shape=marks.shape, ori_shape=marks.shape)
    kept: list[Settings] = [loader]
    pending = [] if resize is None else [resize]
    for step in rest:
        kind = kind_of(step)
        if 'Resize' in kind or kind == 'RandomScaledCrop':
            kept, pending = kept + pending, []  # where training resizes, since CLAHE and the like depend on it
        if kind in _LEFT_OUT:
            continue
        try:
            result = _changes_pixels_alike(step, sample, key)
        except (KeyError, TypeError, ValueError, AssertionError) as error:
            raise CAGError(
                f'{key}: the step {kind} failed when it was tried on one image ({error!r}). Mend it.'
            ) from error
        if result is not None:
            kept, sample = [*kept, step], result
    # Loaded after the resize, as for validation: the equations put labels on the feature grid themselves.
    labels = [step for step in rest if kind_of(step) in ('LoadAnnotations', 'LoadAnyLabel')] or [
        {'type': 'LoadAnnotations'}
    ]
    return [*kept, *pending, *labels[:labelled], {'type': 'PackSegInputs'}]


def crop_keeps_place(steps: Sequence[Settings], whole: Sequence[Settings]) -> bool:
    """Whether a training pipeline moves pixels only by one ``RandomScaledCrop`` and then at most one flip."""
    still = ('Load', 'PackSegInputs', 'PhotoMetricDistortion', 'RandomGrayscale')
    moving = [kind_of(step) for step in steps if step not in whole and not kind_of(step).startswith(still)]
    return moving in (['RandomScaledCrop'], ['RandomScaledCrop', 'RandomFlip'])


def refuse_unsuited(steps: Sequence[Settings], key: str, target: bool) -> None:
    for step in steps:
        kind = kind_of(step)
        if kind.startswith(_NOT_FOR_IMAGES):
            raise CAGError(f'{key}: the step {kind} is not for single images with labels of their size. Remove it.')
        if target and kind == 'RandomMosaic':
            raise CAGError(
                f'{key}: RandomMosaic cannot carry pseudo-labels. Use it on the source only, or use ClassMix.'
            )
        if target and any(step.get(name) not in (None, 255) for name in ('seg_pad_val', 'seg_fill_in')):
            raise CAGError(f'{key}: the step {kind} fills labels with a class. On the target, fill with 255.')
