"""A training batch, split by domain."""

from dataclasses import dataclass

from torch import Tensor


@dataclass
class DomainBatch:
    """Images are (N, 3, H, W). The target entries have N = 0 in a phase without target images."""

    source: Tensor
    source_labels: Tensor  # (N, H, W)
    target: Tensor
    target_labels: Tensor  # (N, 2, H, W): anchor labels and probability labels
    source_valid: Tensor  # (N, H, W), false on padding
    target_valid: Tensor
