"""From an image to its two kinds of pseudo-label. Stored labels and a teacher's both come from here."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from functools import partial

import torch
import torch.nn.functional as F
from torch import Tensor

from ...equations.windows import Box
from ...inference import Padding, TiledModel
from ...records import Item
from . import equations
from .segmentor import CAGSegmentor

Thresholds = Sequence[Tensor | float] | Tensor  # the margin and the probability; each is one number, or one a class
Outputs = tuple[tuple[Tensor, Tensor], Padding]  # features and logits


@dataclass
class Labeller(TiledModel):
    """Compares a model's features with its anchors. In the paper's method the fields below keep their defaults."""

    model: CAGSegmentor
    upsample: int = 1  # compare on a grid this many times finer than the features'
    centres: Tensor | None = None  # (C, D) or (C, K, D): compare with these in place of the model's anchors
    # Refiners may wrap the network: each of these is given it, and the images.
    around_outputs: list[Callable[[Callable[[Tensor], Outputs], Tensor], Outputs]] = field(default_factory=list)
    # What else they have added. Each function returns a new value for its first argument.
    on_distances: list[Callable[[Tensor, Tensor], Tensor]] = field(default_factory=list)  # distances, logits
    on_scores: list[Callable[[Tensor, Tensor], Tensor]] = field(default_factory=list)  # scores, classes
    # labels, classes, logits, thresholds
    on_labels: list[Callable[[Tensor, Tensor, Tensor, Thresholds], Tensor]] = field(default_factory=list)

    def outputs(self, images: Tensor) -> Outputs:
        network: Callable[[Tensor], Outputs] = super().outputs
        for wrapper in self.around_outputs:
            network = partial(wrapper, network)
        return network(images)

    def compare(self, features: Tensor, logits: Tensor) -> Tensor:
        """Eq. 5. (N, 2C, h, w): the distance to each class, then the logits. As one map, both are resized alike."""
        centres = self.model.anchors if self.centres is None else self.centres
        # Absent classes are masked later, since infinities do not survive resizing.
        distances = equations.anchor_distances(features, centres, torch.ones_like(self.model.anchor_present))
        return torch.cat([distances, logits.float()], dim=1)

    def decide(self, compared: Tensor) -> tuple[Tensor, Tensor]:
        """The left side of Eq. 6 with the nearest class, and the top probability with its class: each (2, N, h, w)."""
        distances, logits = compared.chunk(2, dim=1)
        for refine in self.on_distances:
            distances = refine(distances, self.of_present_classes(logits))
        scores, classes = equations.label_scores(distances, logits, self.model.anchor_present)
        for refine in self.on_scores:
            scores = refine(scores, classes)
        return scores, classes

    def assign(self, compared: Tensor, thresholds: Thresholds) -> Tensor:
        """Eq. 6 and 7. (N, 2, h, w): the anchor labels and the probability labels."""
        scores, classes = self.decide(compared)
        kinds = zip(scores, classes, thresholds, strict=True)
        labels = torch.stack([equations.assign_labels(*kind) for kind in kinds], dim=1)
        for refine in self.on_labels:
            labels = refine(labels, classes, compared.chunk(2, dim=1)[1], thresholds)
        return labels

    def of_present_classes(self, logits: Tensor) -> Tensor:
        """A class without an anchor can never win."""
        return logits.masked_fill(~self.model.anchor_present[:, None, None], -torch.inf)

    def compare_images(self, images: Tensor) -> Tensor:
        """Run the network, and :meth:`compare` its outputs on cells that cover exactly the images."""
        (features, logits), padding = self.outputs(images)
        return padding.on_cells(self.compare(features, logits), self.upsample)

    def labels(self, images: Tensor, thresholds: Thresholds) -> Tensor:
        """uint8 (2, h, w) for one image."""
        return self.assign(self.compare_images(images), thresholds)[0].byte()

    def label_item(self, item: Item, thresholds: Thresholds) -> Tensor:
        """:meth:`labels` for a dataset's item. One that is too large for the network goes through it in windows."""
        size = item['inputs'].shape[-2:]
        windows = self.model.windows(size)
        if windows is None:
            return self.labels(self.images(item), thresholds)

        def compare_window(box: Box) -> Tensor:
            images = self.images(item, box)
            return F.interpolate(self.compare_images(images), images.shape[-2:], mode='bilinear')

        labels = torch.empty(2, *size, dtype=torch.uint8)
        for box, compared in windows.blend(compare_window, size):
            labels[(..., *box)] = self.assign(compared, thresholds)[0].byte().cpu()
        return labels
