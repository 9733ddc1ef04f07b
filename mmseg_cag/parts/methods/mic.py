"""MIC (Hoyer et al., CVPR 2023): the student must give the teacher's labels from a mostly hidden image."""

import dataclasses

from mmseg.registry import MODELS
from torch import Tensor

from ... import equations
from ...models import Needs, Step
from ...models.terms import NetworkTerm
from ..augment import PatchMask
from .dacs import ColourJitterAndBlur


@MODELS.register_module('masked_consistency')
class MaskedConsistency(NetworkTerm):
    """
    Args:
        patch: The side of a patch, in pixels.
        ratio: The share of patches that are hidden.
    """

    needs = Needs(target_images=True, labels=True, teacher=True)

    def __init__(self, patch: int = 64, ratio: float = 0.7) -> None:
        self.patch, self.ratio = patch, ratio

    def __call__(self, step: Step) -> Tensor:
        patches = max(round(min(step.clean.target.shape[2:]) / self.patch), 1)
        parts = [ColourJitterAndBlur(), PatchMask(probability=1, ratio=self.ratio, patches=patches)]
        hidden = self.model.augmented(step.clean, parts)  # type: ignore[arg-type]
        _, view = self.model.views(dataclasses.replace(hidden, source=hidden.source[:0]))
        assert view is not None
        return equations.cross_entropy(view.log_probabilities, view.labels, view.weights)
