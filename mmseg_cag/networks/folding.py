"""BatchNorm while training: frozen layers fold into the convolutions before them, and others survive a batch of 1.

mmengine's ``efficient_conv_bn_eval`` does this by tracing, which fails on most heads. Here only pairs
whose structure is known are folded, and the parameters and state dict stay as they are.
"""

import contextlib
import itertools
from collections.abc import Iterator
from functools import partial

import torch
import torch.nn.functional as F
from mmcv.cnn import Conv2d, ConvModule
from mmengine.dist import get_world_size
from mmseg.models.backbones.resnet import BasicBlock, Bottleneck, ResNet
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from ..compat.sync_norm import CPUSyncBatchNorm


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
    weight, bias = conv.weight * scale.view(-1, 1, 1, 1), torch.addcmul(norm.bias, shift, scale)
    if maps.is_cpu and conv.kernel_size == (1, 1) and conv.padding == (0, 0):
        # Dilation changes nothing here, but without it torch passes over oneDNN's faster kernel on one thread.
        return F.conv2d(maps, weight, bias, conv.stride, dilation=2, groups=conv.groups)
    return conv._conv_forward(maps, weight, bias)


def _norm_forward(norm: _BatchNorm, maps: Tensor) -> Tensor:
    return _tolerant_forward(norm, maps) if norm.training else maps


def _tolerant_forward(norm: _BatchNorm, maps: Tensor) -> Tensor:
    shared = isinstance(norm, (nn.SyncBatchNorm, CPUSyncBatchNorm)) and get_world_size() > 1
    if norm.training and maps.numel() == maps.shape[1] and norm.track_running_stats and not shared:
        assert norm.running_mean is not None
        assert norm.running_var is not None
        with torch.no_grad():
            gap, step = maps.flatten().float() - norm.running_mean, 0.1 if norm.momentum is None else norm.momentum
            norm.running_mean += step * gap
            norm.running_var += step * (gap.square() - norm.running_var)
        return F.batch_norm(
            maps, norm.running_mean.clone(), norm.running_var.clone(), norm.weight, norm.bias, eps=norm.eps
        )
    return type(norm).forward(norm, maps)


def tolerate_single_values(model: nn.Module) -> None:
    """One value a channel, as image pooling gives at a batch of 1, has no variance: use running statistics."""
    for norm in model.modules():
        if isinstance(norm, _BatchNorm) and 'forward' not in vars(norm):
            norm.forward = partial(_tolerant_forward, norm)  # type: ignore[method-assign]


@contextlib.contextmanager
def keeping_running_statistics(model: nn.Module) -> Iterator[None]:
    """BatchNorm that trains still normalises by its batch, but does not remember it."""
    momenta = {norm: norm.momentum for norm in model.modules() if isinstance(norm, _BatchNorm) and norm.training}
    for norm in momenta:
        norm.momentum = 0.0
    try:
        yield
    finally:
        for norm, momentum in momenta.items():
            norm.momentum = momentum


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
