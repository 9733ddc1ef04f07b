"""How far labels agree with other labels, or with a belief; and the temperature that makes logits a fair belief."""

from collections.abc import Iterable

import torch
import torch.nn.functional as F
from torch import Tensor

from .grid import IGNORE

_TEMPERATURES = torch.logspace(-0.5, 1, 46)


def hard(logits: Tensor) -> Tensor:
    """(N, C, h, w): 1 for the best class, and 0 for the others."""
    return torch.zeros_like(logits).scatter_(1, logits.max(1, keepdim=True)[1], 1)


def overlaps(first: Tensor, second: Tensor) -> Tensor:
    """(2, N, C): the expected intersection and union of two (N, C, h, w) maps of probabilities."""
    both = (first * second).sum((2, 3))
    return torch.stack([both, first.sum((2, 3)) + second.sum((2, 3)) - both])


def kappa(first: Tensor, second: Tensor) -> float:
    """Cohen's kappa of two :func:`hard` maps: 1 where they are equal, 0 where they agree no more than by chance."""
    agreed = (first * second).sum(1).double().mean()
    chance = (first.double().mean((0, 2, 3)) * second.double().mean((0, 2, 3))).sum()
    return float((agreed - chance) / (1 - chance).clamp(min=1e-9))


def sureness(logits: Iterable[Tensor]) -> float:
    """The mean over the classes of the precision that (C, h, w) ``logits`` expect of themselves.

    Each pixel counts for a class by its probability, so a class that is nowhere predicted has a low precision.
    """
    probabilities = torch.cat([maps.flatten(1) for maps in logits], dim=1).double().softmax(0)
    return float((probabilities.square().sum(1) / probabilities.sum(1).clamp(min=1e-30)).mean())


def best_temperature(logits: Tensor, labels: Tensor) -> float:
    """The divisor of (N, C, h, w) ``logits`` under which ``labels`` are likeliest; 1 without any."""
    known = labels != IGNORE
    rows, wanted = logits.movedim(1, -1)[known], labels[known]
    if not len(rows):
        return 1.0
    losses = torch.stack([F.cross_entropy(rows / temperature, wanted) for temperature in _TEMPERATURES])
    return round(float(_TEMPERATURES[losses.argmin()]), 3)


def calibration_error(confidences: Tensor, right: Tensor, bins: int = 15) -> float:
    """The mean gap between confidence and accuracy, over equal bins of confidence."""
    places = (confidences * bins).long().clamp(max=bins - 1)
    return float(torch.zeros(bins).index_add(0, places, confidences - right.float()).abs().sum() / len(places))


def soft_ious(first: Tensor, second: Tensor) -> Tensor:
    """(C,): the expected IoU of two (N, C, h, w) maps of probabilities, over all their images."""
    both, either = overlaps(first, second).sum(1)
    return both / either.clamp(min=1)


def label_ious(first: Tensor, second: Tensor, classes: int) -> Tensor:
    """(C,): each class's IoU between two label maps, and 0 for one that both lack."""
    pairs = torch.bincount(first.flatten().long() * classes + second.flatten(), minlength=classes**2).view(classes, -1)
    return pairs.diag() / (pairs.sum(0) + pairs.sum(1) - pairs.diag()).clamp(min=1)
