"""The loss terms. Each is a mean over the pixels that count, and 0 where there is none."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .anchors import class_sums
from .grid import IGNORE, pixel_rows, resize_labels

_LARGEST_ERROR = 5


def cross_entropy(log_probabilities: Tensor, labels: Tensor, weights: Tensor | None = None) -> Tensor:
    """Eq. 9 and 11: the mean of ``-log p[label]``, times any ``weights`` (N, H, W), over the labelled pixels."""
    # Summed apart: on CUDA, nll_loss has no deterministic way to reduce an image.
    losses = F.nll_loss(log_probabilities.float(), labels, ignore_index=IGNORE, reduction='none')
    return (losses if weights is None else losses * weights).sum() / (labels != IGNORE).sum().clamp(min=1)


def pixel_weights(class_weights: Tensor, labels: Tensor) -> Tensor:
    """Each pixel's class weight, scaled to a mean of 1 over the labelled pixels so that a loss keeps its size."""
    weights = F.pad(class_weights, (0, IGNORE + 1 - len(class_weights)))[labels]
    return weights * ((weights > 0).sum() / weights.sum().clamp(min=1e-12))


def dice_loss(log_probabilities: Tensor, labels: Tensor) -> Tensor:
    """``1 - (2 sum(p y) + 1) / (sum(p) + sum(y) + 1)`` over a batch's labelled pixels, averaged over its classes."""
    probabilities = log_probabilities.float().exp() * (labels != IGNORE)[:, None]
    truth = labels[:, None] == torch.arange(probabilities.shape[1], device=labels.device)[:, None, None]
    truth = truth.to(probabilities.dtype)
    hits, predicted, counts = (maps.sum((0, 2, 3)) for maps in (probabilities * truth, probabilities, truth))
    return ((1 - (2 * hits + 1) / (predicted + counts + 1)) * (counts > 0)).sum() / (counts > 0).sum().clamp(min=1)


def pixel_distance_loss(features: Tensor, labels: Tensor, anchors: Tensor, present: Tensor) -> Tensor:
    """Eq. 8 and 10: the mean of ``||anchors[label] - f||^2`` over the pixels whose class has an anchor."""
    labels = resize_labels(labels, features.shape[-2:]).flatten(1)
    classes = labels.clamp(max=len(anchors) - 1)
    counted = (labels != IGNORE) & present[classes]
    squared = F.mse_loss(pixel_rows(features), F.embedding(classes, anchors.float()), reduction='none').sum(2)
    return (squared * counted).sum() / counted.sum().clamp(min=1)


def class_mean_distance_loss(
    features: Tensor, labels: Tensor, anchors: Tensor, present: Tensor, min_pixels: int
) -> Tensor:
    """SmoothL1 from each image's class means to the anchors, averaged over channels."""
    sums, counts = class_sums(features, labels, len(anchors))
    counted = (counts >= max(min_pixels, 1)) & present
    means = sums / counts.clamp(min=1)[..., None]
    errors = F.smooth_l1_loss(means, anchors.float().expand_as(means), reduction='none').mean(2)
    return (errors * counted).sum() / counted.sum().clamp(min=1)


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


def adversarial_loss(scores: Tensor, as_source: bool, least_squares: bool = False) -> Tensor:
    """How far a discriminator's ``scores`` are from saying source (1) or target (0)."""
    scores = scores.float()
    wanted = torch.full_like(scores, float(as_source))
    return F.mse_loss(scores, wanted) if least_squares else F.binary_cross_entropy_with_logits(scores, wanted)
