"""Losses that many methods use. Each is a mean over the pixels that count, and 0 where there is none."""

import torch
import torch.nn.functional as F
from torch import Tensor

from .grid import IGNORE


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


def adversarial_loss(scores: Tensor, as_source: bool, least_squares: bool = False) -> Tensor:
    """How far a discriminator's ``scores`` are from saying source (1) or target (0)."""
    scores = scores.float()
    wanted = torch.full_like(scores, float(as_source))
    return F.mse_loss(scores, wanted) if least_squares else F.binary_cross_entropy_with_logits(scores, wanted)
