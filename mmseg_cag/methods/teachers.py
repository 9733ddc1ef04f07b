"""Teachers, which label each target batch online with a copy of the student."""

import torch
import torch.nn.functional as F
from mmengine.dist import all_reduce
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..equations import IGNORE, resize_labels
from ..models import Needs
from ..models.batch import DomainBatch
from ..records import Settings
from ..storage.checkpoints import network_state
from .cag import equations
from .cag.labeller import Labeller
from .cag.segmentor import CAGSegmentor


class AveragedTeacher(nn.Module):
    """A copy of the student that moves ``momentum`` of the way towards it at each update."""

    needs = Needs(source=False)
    anchors: Tensor

    def __init__(self, momentum: float) -> None:
        super().__init__()
        self.momentum = momentum

    def start_from(self, network: CAGSegmentor) -> None:
        """Take over ``network``, a copy of the student with the phase's first anchors."""
        self.network = network.requires_grad_(False).eval()
        self.register_buffer('anchors', network.anchors.clone())

    def train(self, mode: bool = True) -> 'AveragedTeacher':
        return super().train(False)

    def step_size(self) -> Tensor | float:
        return self.momentum

    @torch.no_grad()
    def follow(self, student: CAGSegmentor) -> None:
        average, step = self.network.state_dict(), self.step_size()
        for key, value in network_state(student.state_dict()).items():
            if value.is_floating_point():
                average[key].lerp_(value, step)


@MODELS.register_module()
class FrozenTeacher(AveragedTeacher):
    """The authors' labeller: the stage's first weights label each crop, under ``AnchorHook``'s two thresholds."""

    needs = Needs(anchors=True, source=False)

    def __init__(self) -> None:
        super().__init__(momentum=0)

    def follow(self, student: CAGSegmentor) -> None:
        """It stays as it began."""

    @torch.no_grad()
    def label(self, batch: DomainBatch) -> Tensor:
        labeller = Labeller(self.network)
        compared = labeller.compare(*self.network.features_and_logits(batch.target))
        return on_pixels(labeller.assign(compared, self.network.label_thresholds), batch)


def on_pixels(labels: Tensor, batch: DomainBatch) -> Tensor:
    labels = resize_labels(labels, batch.target.shape[-2:])
    return labels.masked_fill(~batch.target_valid[:, None], IGNORE)


@MODELS.register_module()
class MeanTeacher(AveragedTeacher):
    """The teacher of the stage-free recipe. It labels each target batch by anchor margin and by probability.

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

        labeller = Labeller(self.network, centres=self.anchors)
        if self.consensus is not None:
            self.consensus.apply(labeller, {})
        # Twice the feature grid: smoother borders, without comparing classes at every pixel.
        compared = F.interpolate(labeller.compare(features[count:], logits[count:]), scale_factor=2, mode='bilinear')
        margin = self.relative_margin * equations.anchor_spacing(self.anchors, present)
        return on_pixels(labeller.assign(compared, [margin.expand(len(present)), self.prob_threshold]), batch)
