"""The stage-free mode: an averaged teacher labels online, and the anchors move slowly."""

from collections.abc import Mapping
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.dist import all_reduce
from mmseg.registry import MODELS
from torch import Tensor, nn

from .. import equations
from ..models import CAGSegmentor
from ..models.batch import DomainBatch
from ..storage.checkpoints import network_state


@MODELS.register_module()
class MeanTeacher(nn.Module):
    """Labels each target batch before it is perturbed, by anchor margin and by probability.

    Args:
        momentum: How far the teacher moves towards the student at each update.
        anchor_momentum: How far an anchor moves towards the teacher's mean feature in each source batch.
        relative_margin: The margin, as a share of the anchors' current spacing.
        prob_threshold: The probability that a pixel needs.
        consensus: The config of a ``Consensus`` part.
    """

    anchors: Tensor

    def __init__(
        self,
        momentum: float = 0.02,
        anchor_momentum: float = 0.02,
        relative_margin: float = 0.2,
        prob_threshold: float = 0.7,
        consensus: Mapping[str, Any] | None = None,
    ) -> None:
        super().__init__()
        self.consensus = MODELS.build(dict(consensus)) if consensus else None
        self.momentum, self.anchor_momentum = momentum, anchor_momentum
        self.relative_margin, self.prob_threshold = relative_margin, prob_threshold

    def start_from(self, network: CAGSegmentor) -> None:
        """Take over ``network``, a copy of the student with the stage's first anchors."""
        self.network = network.requires_grad_(False).eval()
        self.register_buffer('anchors', network.anchors.clone())

    def train(self, mode: bool = True) -> 'MeanTeacher':
        return super().train(False)

    @torch.no_grad()
    def follow(self, student: CAGSegmentor) -> None:
        own = self.network.state_dict()
        for key, value in network_state(student.state_dict()).items():
            if value.is_floating_point():
                own[key].lerp_(value, self.momentum)

    @torch.no_grad()
    def label(self, batch: DomainBatch) -> Tensor:
        """Move the anchors, then return (N, 2, H, W) labels for the batch's target images."""
        count, present = len(batch.source), self.network.anchor_present
        features, logits = self.network.features_and_logits(torch.cat([batch.source, batch.target]))
        sums, counts = equations.class_sums(features[:count], batch.source_labels, len(self.anchors))
        totals = torch.cat([sums.sum(0), counts.sum(0)[:, None]], dim=1)
        all_reduce(totals)
        means, seen = equations.mean_anchors(totals[:, :-1], totals[:, -1])
        self.anchors.lerp_(means, (seen * self.anchor_momentum)[:, None])

        raw = torch.cat(
            [
                equations.anchor_distances(features[count:], self.anchors, torch.ones_like(present)),
                logits[count:].float(),
            ],
            dim=1,
        )
        # Twice the feature grid: smoother borders, without comparing classes at every pixel.
        refined = F.interpolate(raw, scale_factor=2, mode='bilinear')
        distances, logits = refined.chunk(2, dim=1)
        scores, classes = equations.label_scores(distances, logits, present)
        if self.consensus:
            scores = self.consensus(scores, classes)
        margin = self.relative_margin * equations.anchor_spacing(self.anchors, present)
        limits: list[Tensor | float] = [margin.expand(len(present)), self.prob_threshold]
        kinds = zip(scores, classes, limits, strict=True)
        labels = torch.stack([equations.assign_labels(*kind) for kind in kinds], dim=1)
        labels = equations.resize_labels(labels, batch.target.shape[-2:])
        return labels.masked_fill(~batch.target_valid[:, None], equations.IGNORE)
