"""Which networks may, and which should, keep their maps with the channels last in memory."""

import torch
from mmseg.models.decode_heads import DMHead, PSAHead
from torch import nn

_WIDE = 256


def allows_channels_last(network: nn.Module) -> bool:
    """Two of mmseg's heads view their maps, and mmcv's compiled ops read them, as if channels came first."""
    kinds = {type(part) for part in network.modules()}
    return not any(issubclass(kind, (DMHead, PSAHead)) or kind.__module__.startswith('mmcv.ops') for kind in kinds)


def trains_faster_channels_first(backbone: nn.Module) -> bool:
    """In float32 on a CPU without AVX-512, where wide 3x3 convolutions have a slower backward pass with channels last.

    Depthwise convolutions are much the faster with channels last, and outweigh that.
    """
    if torch.backends.cpu.get_cpu_capability() == 'AVX512':
        return False
    spatial = [part for part in backbone.modules() if isinstance(part, nn.Conv2d) and part.kernel_size != (1, 1)]
    return any(conv.in_channels >= _WIDE for conv in spatial) and all(conv.groups == 1 for conv in spatial)
