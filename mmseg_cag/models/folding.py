"""Fold frozen BatchNorm layers into the convolutions before them, while training.

mmengine's ``efficient_conv_bn_eval`` does this by tracing, which fails on most heads. Here only pairs
whose structure is known are folded, and the parameters and state dict stay as they are.
"""

import itertools
from collections.abc import Iterator
from functools import partial

import torch
from mmcv.cnn import Conv2d, ConvModule
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm


def _candidates(module: nn.Module) -> Iterator[tuple[nn.Module | None, nn.Module | None]]:
    forward = type(module).forward
    if forward is ConvModule.forward and module.order[:2] == ('conv', 'norm'):  # type: ignore[index]
        yield module.conv, module.norm  # type: ignore[misc]
    elif forward is nn.Sequential.forward:
        yield from itertools.pairwise(module.children())
    elif forward in (ResNet.forward, BasicBlock.forward, Bottleneck.forward) and not getattr(
        module, 'with_plugins', False
    ):
        for index in (1, 2, 3):
            if hasattr(module, f'norm{index}_name'):
                yield getattr(module, f'conv{index}'), getattr(module, f'norm{index}')


def _conv_forward(conv: nn.Conv2d, norm: _BatchNorm, maps: Tensor) -> Tensor:
    if norm.training:
        return type(conv).forward(conv, maps)
    assert norm.running_var is not None
    assert norm.running_mean is not None
    scale = norm.weight * torch.rsqrt(norm.running_var + norm.eps)
    shift = -norm.running_mean if conv.bias is None else conv.bias - norm.running_mean
    return conv._conv_forward(maps, conv.weight * scale.view(-1, 1, 1, 1), torch.addcmul(norm.bias, shift, scale))


def _norm_forward(norm: _BatchNorm, maps: Tensor) -> Tensor:
    return type(norm).forward(norm, maps) if norm.training else maps


def fold_batch_norms(model: nn.Module) -> int:
    """From now on, each known pair runs as one convolution whenever its norm is in eval mode. Returns the count."""
    count = 0
    for module in model.modules():
        for conv, norm in _candidates(module):
            if (
                type(conv) in (nn.Conv2d, Conv2d)
                and isinstance(norm, _BatchNorm)
                and norm.affine
                and norm.track_running_stats
            ):
                conv.forward = partial(_conv_forward, conv, norm)  # type: ignore[union-attr, method-assign, arg-type]
                norm.forward = partial(_norm_forward, norm)  # type: ignore[method-assign]
                count += 1
    return count
