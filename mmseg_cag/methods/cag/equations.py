"""The paper's equations in their order, as pure functions on tensors. Nothing here imports OpenMMLab.

Shapes: ``features`` (N, D, h, w); ``logits`` and ``distances`` (N, C, h, w); ``labels`` (N, H, W);
``anchors`` (C, D); ``present`` (C,), false for a class without an anchor.
Distances, sums and losses are computed in float32 or wider, whatever the inputs' precision.
"""

import torch
import torch.nn.functional as F
from torch import Tensor

from ...equations.centres import centre_distances
from ...equations.grid import IGNORE, full_precision, pixel_rows, resize_labels

_LARGEST_ERROR = 5


# Category anchor construction (Eq. 4)


def class_sums(features: Tensor, labels: Tensor, num_classes: int) -> tuple[Tensor, Tensor]:
    """Each image's feature sum (N, C, D) and pixel count (N, C) for each class."""
    labels = resize_labels(labels, features.shape[-2:]).flatten(1)
    members = labels[:, None] == torch.arange(num_classes, device=labels.device)[:, None]
    with full_precision(features):
        return members.float() @ pixel_rows(features), members.sum(2)


def image_mean_sums(sums: Tensor, counts: Tensor, min_pixels: int) -> tuple[Tensor, Tensor]:
    """Turn :func:`class_sums` into one vote for each image that has ``min_pixels`` of the class."""
    votes = counts >= max(min_pixels, 1)
    return sums / counts.clamp(min=1)[..., None] * votes[..., None], votes.long()


def mean_anchors(sums: Tensor, counts: Tensor) -> tuple[Tensor, Tensor]:
    """Eq. 4: ``anchors[c] = sums[c] / counts[c]``, and which classes have an anchor."""
    return (sums / counts.clamp(min=1)[:, None]).float(), counts > 0


def anchor_spacing(anchors: Tensor, present: Tensor) -> Tensor:
    """The median distance from an anchor to its nearest neighbour; 0 with fewer than two anchors."""
    gaps = torch.linalg.vector_norm(anchors[:, None].float() - anchors[None].float(), dim=2)
    pairs = present[:, None] & present[None] & ~torch.eye(len(anchors), dtype=torch.bool, device=anchors.device)
    nearest = gaps.masked_fill(~pairs, float('inf')).amin(1)
    return nearest.masked_fill(nearest.isinf(), float('nan')).nanquantile(0.5).nan_to_num()


# Active target sample identification and pseudo-label assignment (Eq. 5 to 7)


def anchor_distances(features: Tensor, anchors: Tensor, present: Tensor) -> Tensor:
    """Eq. 5: ``||anchors[c] - f||`` at each pixel; infinite for a class without an anchor."""
    return centre_distances(features, anchors, present)


def anchor_margins(distances: Tensor) -> tuple[Tensor, Tensor]:
    """The left side of Eq. 6, second-shortest minus shortest distance, and the nearest class.

    With fewer than two anchors nothing can be compared, and the margin is 0.
    """
    shortest, nearest = distances.min(1, keepdim=True)
    second = distances.scatter(1, nearest, float('inf')).amin(1)
    return (second - shortest[:, 0]).nan_to_num(nan=0.0, posinf=0.0), nearest[:, 0]


def top_probabilities(logits: Tensor) -> tuple[Tensor, Tensor]:
    """The highest class probability at each pixel, and its class."""
    probabilities, classes = logits.float().softmax(1).max(1)
    return probabilities, classes


def label_scores(distances: Tensor, logits: Tensor, present: Tensor) -> tuple[Tensor, Tensor]:
    """Scores and classes, each (2, N, h, w): by anchor margin, then by probability. An absent class never wins."""
    absent = ~present[:, None, None]
    margins, nearest = anchor_margins(distances.masked_fill(absent, float('inf')))
    probabilities, likeliest = top_probabilities(logits.masked_fill(absent, float('-inf')))
    return torch.stack([margins, probabilities]), torch.stack([nearest, likeliest])


def assign_labels(scores: Tensor, classes: Tensor, thresholds: Tensor | float) -> Tensor:
    """Eq. 6 and 7: a pixel is active, and keeps its class, where its score exceeds the threshold.

    ``thresholds`` is one number, or one for each class.
    """
    limit = thresholds[classes] if isinstance(thresholds, Tensor) else thresholds
    return torch.where(scores > limit, classes, IGNORE)


# The distance losses (Eq. 8 and 10). Eq. 9 and 11 are ``mmseg_cag.equations.cross_entropy``.


def pixel_distance_loss(features: Tensor, labels: Tensor, anchors: Tensor, present: Tensor) -> Tensor:
    """Eq. 8 and 10: the mean of ``||anchors[label] - f||^2`` over the pixels whose class has an anchor."""
    labels = resize_labels(labels, features.shape[-2:]).flatten(1)
    classes = labels.clamp(max=len(anchors) - 1)
    counted = (labels != IGNORE) & present[classes]
    squared = F.mse_loss(pixel_rows(features), F.embedding(classes, anchors.float()), reduction='none').sum(2)
    return (squared * counted).sum() / counted.sum().clamp(min=1)


def confirmed_mean_errors(
    features: Tensor, logits: Tensor | None, labels: Tensor, anchors: Tensor, present: Tensor, min_pixels: int
) -> tuple[Tensor, Tensor]:
    """The terms of the authors' distance loss, (N, C), and which of them count. The others are 0.

    A class's mean in an image is over the cells whose label the ``logits`` confirm, and needs ``min_pixels`` of them.
    Its term is the SmoothL1 to its anchor, averaged over channels, and divided by 10 until it is 5 at most.
    Its gradient, but not its value, is scaled by twice the share of the image that those cells have.
    """
    labels = resize_labels(labels, features.shape[-2:])
    if logits is not None:
        labels = labels.masked_fill(logits.max(1)[1] != labels, IGNORE)
    sums, counts = class_sums(features, labels, len(anchors))
    counted = (counts >= max(min_pixels, 1)) & present
    means = sums / counts.clamp(min=1)[..., None]
    means = means.detach() + (means - means.detach()) * (2 * counts / labels[0].numel())[..., None]
    errors = F.smooth_l1_loss(means, anchors.float().expand_as(means), reduction='none').mean(2)
    divisions = (errors.detach() / _LARGEST_ERROR).clamp(min=1).log10().ceil()
    return errors * counted / 10**divisions, counted


def class_mean_distance_loss(
    features: Tensor, labels: Tensor, anchors: Tensor, present: Tensor, min_pixels: int
) -> Tensor:
    """SmoothL1 from each image's class means to the anchors, averaged over channels."""
    sums, counts = class_sums(features, labels, len(anchors))
    counted = (counts >= max(min_pixels, 1)) & present
    means = sums / counts.clamp(min=1)[..., None]
    errors = F.smooth_l1_loss(means, anchors.float().expand_as(means), reduction='none').mean(2)
    return (errors * counted).sum() / counted.sum().clamp(min=1)
