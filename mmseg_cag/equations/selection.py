"""Choose a few of many: spread evenly, or the best of each class."""

import torch
from torch import Tensor


def evenly(count: int, wanted: int) -> list[int]:
    """``wanted`` of ``count`` indices, spread evenly."""
    wanted = min(wanted, count)
    return [(2 * place + 1) * count // (2 * wanted) for place in range(wanted)]


def class_quantiles(scores: Tensor, classes: Tensor, num_classes: int, keep: float) -> Tensor:
    """For each class, a threshold that the best ``keep`` share of its pixels exceeds; NaN if it has none."""
    thresholds = torch.full((num_classes,), float('nan'), device=scores.device)
    for index in range(num_classes):
        of_class = scores[classes == index].float()
        if len(of_class):
            weakest_kept = of_class.kthvalue(len(of_class) - max(round(keep * len(of_class)), 1) + 1).values
            # Just below it, so that ties (probabilities that round to 1) are kept rather than lost.
            thresholds[index] = weakest_kept.nextafter(weakest_kept - 1).clamp(min=0)
    return thresholds
