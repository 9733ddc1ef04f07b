"""The teacher of the stage-free recipe."""

import torch
import torch.nn.functional as F
from mmengine.dist import all_reduce
from mmseg.registry import MODELS
from torch import Tensor

from .. import equations
from ..models import Needs
from ..models.batch import DomainBatch
from ..models.labeller import Labeller
from ..records import Settings
from .teacher import AveragedTeacher, on_pixels


@MODELS.register_module()
class MeanTeacher(AveragedTeacher):
    """Labels each target batch before it is perturbed, by anchor margin and by probability.

    Args:
        momentum: How far the teacher moves towards the student at each update.
        anchor_momentum: How far an anchor moves towards the teacher's mean feature in each source batch.
        relative_margin: The margin, as a share of the anchors' current spacing.
        prob_threshold: The probability that a pixel needs.
        consensus: The config of a ``Consensus`` part.
    """

    needs = Needs(anchors=True)

    def __init__(
        self,
        momentum: float = 0.02,
        anchor_momentum: float = 0.02,
        relative_margin: float = 0.2,
        prob_threshold: float = 0.7,
        consensus: Settings | None = None,
    ) -> None:
        super().__init__(momentum)
        self.consensus = MODELS.build(dict(consensus)) if consensus else None
        self.anchor_momentum = anchor_momentum
        self.relative_margin, self.prob_threshold = relative_margin, prob_threshold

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

        labeller = Labeller(self.network, consensus=self.consensus, centres=self.anchors)
        # Twice the feature grid: smoother borders, without comparing classes at every pixel.
        compared = F.interpolate(labeller.compare(features[count:], logits[count:]), scale_factor=2, mode='bilinear')
        margin = self.relative_margin * equations.anchor_spacing(self.anchors, present)
        return on_pixels(labeller.assign(compared, [margin.expand(len(present)), self.prob_threshold]), batch)
