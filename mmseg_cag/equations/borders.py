"""Where the borders of a label map are."""

import torch.nn.functional as F
from torch import Tensor


def thin_parts(mask: Tensor, radius: int) -> Tensor:
    """The pixels of an (N, H, W) ``mask`` that lie in no square of that ``radius`` within it."""
    return mask & ~_grown(~_grown(~mask, radius), radius)


def _grown(mask: Tensor, radius: int) -> Tensor:
    rows = F.pad(mask, [radius] * 4).unfold(-2, 2 * radius + 1, 1).any(-1)
    return rows.unfold(-1, 2 * radius + 1, 1).any(-1)
