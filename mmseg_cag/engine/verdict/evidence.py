"""What a model says of a fixed sample of the target, as it is and disturbed."""

from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...models.labeller import Labeller

_PIXELS_AN_IMAGE = 10_000
# (scale, gamma, saturation) of each image's disturbed copy, in turn.
_DISTURBANCES = ((0.75, 1.4, 0.6), (0.8, 0.7, 1.0), (0.75, 0.7, 0.6), (0.8, 1.4, 1.0))


@dataclass(frozen=True)
class Evidence:
    """Each is (images, pixels), at the same pixels for every phase."""

    plain: np.ndarray
    disturbed: np.ndarray


def disturb(labeller: Labeller, images: Tensor, turn: int) -> Tensor:
    scale, gamma, saturation = _DISTURBANCES[turn % len(_DISTURBANCES)]
    mean, std = labeller.model.input_scaling()
    levels = labeller.levels(images) ** gamma
    levels = torch.lerp(levels.mean(1, keepdim=True), levels, saturation)
    size = [max(round(side * scale), 1) for side in images.shape[-2:]]
    return F.interpolate((levels * 255 - mean) / std, size, mode='bilinear')


@torch.no_grad()
def gather(labeller: Labeller, pictures: Iterable[Tensor], mirror: bool) -> Evidence:
    """``pictures`` are normalised batches of one."""
    rows, axes = [], [3] * mirror
    for turn, images in enumerate(pictures):
        size = images.shape[-2:]
        places = torch.from_numpy(np.random.default_rng(turn).integers(size.numel(), size=_PIXELS_AN_IMAGE))
        other = F.interpolate(
            labeller.logits(disturb(labeller, images, turn).flip(axes)).flip(axes), size, mode='bilinear'
        )
        both = torch.cat([labeller.logits(images), other]).flatten(2)[..., places.to(other.device)]
        rows.append(both.argmax(1).byte().cpu().numpy())
    return Evidence(*np.stack(rows, axis=1))
