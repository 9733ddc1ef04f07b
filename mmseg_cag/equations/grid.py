"""Moving between label maps, feature maps and rows of pixels."""

from collections.abc import Sequence

import torch
from torch import Tensor

IGNORE = 255


def resize_labels(labels: Tensor, size: Sequence[int]) -> Tensor:
    """Give each cell of a ``size`` grid the label under its centre."""
    for axis, cells in zip((-2, -1), size, strict=True):
        pixels = labels.shape[axis]
        if pixels != cells:
            centres = (2 * torch.arange(cells, device=labels.device) + 1) * pixels // (2 * cells)
            labels = labels.index_select(axis, centres)
    return labels


def pixel_rows(maps: Tensor) -> Tensor:
    """(N, D, h, w) as float32 (N, h * w, D); no copy for float32 input."""
    return maps.float().flatten(2).transpose(1, 2)


def full_precision(like: Tensor) -> torch.autocast:
    """A context in which matrix products on ``like``'s device keep their inputs' precision."""
    return torch.autocast(like.device.type, enabled=False)
