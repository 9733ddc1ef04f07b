"""The segmentor of CAG-UDA: any ``EncoderDecoder``, with the anchors and the losses that the method adds to it."""

from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor

from ...models.batch import DomainBatch
from ...models.protocols import Teacher
from ...models.segmentor import UDASegmentor
from ...models.step import Anchors
from ...records import Settings


@MODELS.register_module()
class CAGSegmentor(UDASegmentor):
    """Takes every key of ``EncoderDecoder``, and has the same state dict: the anchors are stored apart from it.

    The paper's feature f_D is what enters the head's classifier, ``cls_seg``, before its dropout, and
    ``features_and_logits`` gives it. In a step, ``loss`` runs the network once on each domain, and returns the terms
    that the phase names, each with its weight. Their sum is Eq. 12.

    Args:
        distance_loss: The loss behind the ``*_dis`` terms.
        discriminator: The network behind the warm-up's ``adversarial`` term.
    """

    anchors: Tensor  # (classes, channels of f_D)
    anchor_present: Tensor  # (classes,), false for a class that the source does not show

    def __init__(
        self, *args: Any, distance_loss: Settings | None = None, discriminator: Settings | None = None, **kwargs: Any
    ) -> None:
        super().__init__(*args, **kwargs)
        self.distance_loss = MODELS.build({'type': 'AnchorDistanceLoss', **(distance_loss or {})})
        self.discriminator_cfg = {'type': 'DomainDiscriminator', **(discriminator or {})}
        self.label_thresholds = (2.5, 0.95)  # the stage's margin and probability, which AnchorHook sets
        self.register_buffer('anchors', torch.zeros(self.num_classes, self.feature_channels), False)
        self.register_buffer('anchor_present', torch.zeros(self.num_classes, dtype=torch.bool), False)

    def set_anchors(self, anchors: Tensor, present: Tensor) -> None:
        self.anchors.copy_(anchors)
        self.anchor_present.copy_(present)

    def step_anchors(self) -> Anchors:
        return Anchors(self.anchors[:, : self.feature_channels], self.anchor_present)

    def label_online(self, teacher: Teacher, batch: DomainBatch) -> Tensor:
        """A teacher may move its anchors as it labels, and the losses then pull towards the same ones."""
        labels = teacher.label(batch)
        if self.objective is not None and self.objective.needs.anchors:
            self.set_anchors(teacher.anchors, self.anchor_present)
        return labels
