"""Where the borders of a label map are."""

import torch.nn.functional as F
from torch import Tensor

from .grid import IGNORE


def near_borders(labels: Tensor, radius: int) -> Tensor:
    """For (H, W) labels: the labelled pixels within ``radius`` of another class, or of an ignored pixel."""
    maps = labels[None].float()
    highest, lowest = (sign * F.max_pool2d(sign * maps, 2 * radius + 1, 1, radius)[0] for sign in (1, -1))
    return (highest != lowest) & (labels != IGNORE)


def thin_parts(mask: Tensor, radius: int) -> Tensor:
    """The pixels of an (N, H, W) ``mask`` that lie in no square of that ``radius`` within it."""
    return mask & ~_grown(~_grown(~mask, radius), radius)


def _grown(mask: Tensor, radius: int) -> Tensor:
    rows = F.pad(mask, [radius] * 4).unfold(-2, 2 * radius + 1, 1).any(-1)
    return rows.unfold(-1, 2 * radius + 1, 1).any(-1)
