"""Offsets on the logits that put a network's borders where its labels have them."""

import torch
from torch import Tensor

_SPECK = 20  # pixels added to every count, so that a class with hardly any stays as it is
_ROUNDS = 60


def matching_offsets(logits: Tensor, labels: Tensor, limit: float, plentiful: Tensor) -> Tensor:
    """(C,), to add to (pixels, C) ``logits`` so that each class wins as many pixels as ``labels`` gives it.

    The commonest class gets 0, and none gets more than ``limit`` either way. No ``plentiful`` class is raised.
    """

    def counts(classes: Tensor) -> Tensor:
        return torch.bincount(classes, minlength=logits.shape[1]) + _SPECK

    wanted, offsets = counts(labels), logits.new_zeros(logits.shape[1])
    for _ in range(_ROUNDS):
        offsets += (wanted / counts((logits + offsets).argmax(1))).log()
        offsets = offsets.clamp(min=-limit).minimum(limit * ~plentiful)
        offsets[wanted.argmax()] = 0
    return offsets
