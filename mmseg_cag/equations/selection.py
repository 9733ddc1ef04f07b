"""Choose a few of many: spread evenly, or those whose labels would cover the most of what a model is unsure about."""

import torch
from torch import Tensor


def evenly(count: int, wanted: int) -> list[int]:
    """``wanted`` of ``count`` indices, spread evenly."""
    wanted = min(wanted, count)
    return [(2 * place + 1) * count // (2 * wanted) for place in range(wanted)]


def doubt(distances: Tensor) -> Tensor:
    """From 0 on an anchor to 1 midway between two classes, or far from all. ``distances`` is (cells, C)."""
    nearest, second = distances.topk(2, dim=1, largest=False).values.T
    return (nearest / second.clamp(min=1e-12)).nan_to_num(1.0).square()


def covering_choice(masses: Tensor, count: int, covered: Tensor) -> list[int]:
    """``count`` rows of (images, kinds) ``masses``, taken greedily to raise ``sum(sqrt(total * chosen))`` over kinds.

    The root makes a second image of one kind worth less than the first. ``covered`` is what is labelled already.
    """
    totals, chosen = masses.sum(0), []  # type: ignore[var-annotated]
    for _ in range(min(count, len(masses))):
        gains = (totals * (covered + masses)).sqrt().sum(1)
        gains[chosen] = -torch.inf
        chosen.append(int(gains.argmax()))
        covered = covered + masses[chosen[-1]]
    return chosen
