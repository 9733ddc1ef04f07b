"""Wide 3x3 convolutions on a CPU by Winograd's F(4x4, 3x3) (Lavin and Gray, CVPR 2016).

A tile of 4x4 outputs takes 36 products in place of 144. cuDNN has this algorithm, but torch's CPU kernels do not.
"""

from functools import partial
from typing import Any

import torch
import torch.nn.functional as F
from torch import Tensor, nn

from ..equations.grid import full_precision
from .cpu_kernels import products

_TILE, _SPAN = 4, 6  # the side of a tile of outputs, and of the inputs under it
_POINTS = (0, 1, -1, 0.5, -2)  # these round less in float32 than the usual 0, ±1 and ±2
_TILES_AT_ONCE = 256
# Below these, transforming the maps and the weights costs about as much as the products save.
_LEAST_CHANNELS, _LEAST_TILES, _LEAST_FILLED = 256, 100, 0.75


def _evaluation(terms: int) -> Tensor:
    """From a polynomial's coefficients to its values at the points, and at infinity."""
    finite = torch.tensor(_POINTS, dtype=torch.float64)[:, None] ** torch.arange(terms)
    return torch.cat([finite, torch.eye(terms, dtype=torch.float64)[-1:]])


# Correlation is the transpose of multiplying two polynomials by evaluation and interpolation.
_OF_INPUTS, _OF_WEIGHTS, _OF_OUTPUTS = (
    torch.kron(matrix, matrix)
    for matrix in (_evaluation(_SPAN).inverse().T.contiguous(), _evaluation(3), _evaluation(_TILE))
)


def _tile_count(side: int, dilation: int) -> int:
    return -(-side // (_TILE * dilation))


def _tiles(maps: Tensor, dilation: int, rim: int) -> Tensor:
    """A view (side, side, down, N, dilation, across, dilation, C) of each tile with ``rim`` cells around it."""
    down, across = (_tile_count(side, dilation) * _TILE * dilation - side for side in maps.shape[2:])
    pad = rim * dilation
    padded = F.pad(maps.permute(0, 2, 3, 1), (0, 0, pad, pad + across, pad, pad + down))
    # Cells that are a dilation apart form an image of their own.
    grids = padded.unflatten(2, (-1, dilation)).unflatten(1, (-1, dilation))
    side = _TILE + 2 * rim
    return grids.unfold(1, side, _TILE).unfold(3, side, _TILE).permute(6, 7, 1, 0, 2, 3, 4, 5)


def _bands(tiles: Tensor) -> tuple[Tensor, ...]:
    """A few rows of tiles at a time, so that their transforms take little memory."""
    return tiles.split(max(_TILES_AT_ONCE // tiles.shape[3:7].numel(), 1), dim=2)


def _transformed(transform: Tensor, tiles: Tensor) -> Tensor:
    """(36, tiles, C)."""
    return (transform.to(tiles) @ tiles.reshape(transform.shape[1], -1)).view(_SPAN**2, -1, tiles.shape[-1])


def _convolve(inputs: Tensor, weight: Tensor, dilation: int) -> Tensor:
    kernels = _transformed(_OF_WEIGHTS, weight.permute(2, 3, 0, 1))
    rows = []
    for band in _bands(_tiles(inputs, dilation, 1)):
        summed = products(_transformed(_OF_INPUTS, band), kernels)
        tiles = (_OF_OUTPUTS.T.to(summed) @ summed.flatten(1)).view(_TILE, _TILE, *band.shape[2:7], -1)
        rows.append(tiles.permute(3, 2, 0, 4, 5, 1, 6, 7))
    outputs = torch.cat(rows, dim=1).flatten(4, 6).flatten(1, 3)[:, : inputs.shape[2], : inputs.shape[3]]
    layout = torch.contiguous_format if inputs.is_contiguous() else torch.channels_last
    return outputs.permute(0, 3, 1, 2).clone(memory_format=layout)  # an in-place ReLU may not change a view


def _weight_gradient(inputs: Tensor, gradient: Tensor, dilation: int) -> Tensor:
    total = inputs.new_zeros(_SPAN**2, gradient.shape[1], inputs.shape[1])
    for below, above in zip(_bands(_tiles(inputs, dilation, 1)), _bands(_tiles(gradient, dilation, 0)), strict=True):
        total.baddbmm_(_transformed(_OF_OUTPUTS, above).mT, _transformed(_OF_INPUTS, below))
    return (_OF_WEIGHTS.T.to(total) @ total.flatten(1)).view(3, 3, *total.shape[1:]).permute(2, 3, 0, 1)


class _Convolution(torch.autograd.Function):
    """It keeps only what a plain convolution keeps for the backward pass; the transformed tiles are larger."""

    @staticmethod
    def forward(context: Any, inputs: Tensor, weight: Tensor, dilation: int) -> Tensor:
        context.save_for_backward(inputs, weight)
        context.dilation = dilation
        return _convolve(inputs, weight, dilation)

    @staticmethod
    def backward(context: Any, gradient: Tensor) -> tuple[Tensor | None, Tensor | None, None]:  # type: ignore[override]
        inputs, weight = context.saved_tensors
        of_inputs, of_weight, _ = context.needs_input_grad
        return (
            _convolve(gradient, weight.flip(2, 3).transpose(0, 1), context.dilation) if of_inputs else None,
            _weight_gradient(inputs, gradient, context.dilation) if of_weight else None,
            None,
        )


def conv3x3(inputs: Tensor, weight: Tensor, dilation: int = 1) -> Tensor:
    """``F.conv2d`` with a stride of 1, and with the zero padding that keeps the size."""
    with full_precision(inputs):  # the transforms would magnify half precision's rounding
        return _Convolution.apply(inputs, weight, dilation)


def _pays(inputs: Tensor, dilation: int) -> bool:
    """A large dilation on a small map would leave the tiles mostly empty."""
    count, _, height, width = inputs.shape
    tiles = count * dilation**2 * _tile_count(height, dilation) * _tile_count(width, dilation)
    return tiles >= _LEAST_TILES and count * height * width >= _LEAST_FILLED * tiles * _TILE**2


def _conv_forward(conv: nn.Conv2d, inputs: Tensor, weight: Tensor, bias: Tensor | None) -> Tensor:
    compiling = getattr(torch.compiler, 'is_compiling', bool)()
    trains = conv.training and torch.is_grad_enabled() and inputs.is_cpu and inputs.dtype == torch.float32
    if compiling or not trains or not _pays(inputs, conv.dilation[0]):
        return nn.Conv2d._conv_forward(conv, inputs, weight, bias)
    outputs = conv3x3(inputs, weight, conv.dilation[0])
    return outputs if bias is None else outputs + bias[:, None, None]


def _suits(conv: nn.Conv2d) -> bool:
    return (
        type(conv)._conv_forward is nn.Conv2d._conv_forward
        and (conv.kernel_size, conv.stride, conv.groups, conv.padding_mode) == ((3, 3), (1, 1), 1, 'zeros')
        and conv.padding == conv.dilation == conv.dilation[::-1]
        and min(conv.in_channels, conv.out_channels) >= _LEAST_CHANNELS
    )


def use_winograd(model: nn.Module, wanted: bool) -> None:
    """Switch this path on or off for ``model``'s wide 3x3 convolutions. They take it in training alone."""
    for conv in model.modules():
        if isinstance(conv, nn.Conv2d) and _suits(conv):
            if wanted:
                vars(conv)['_conv_forward'] = partial(_conv_forward, conv)
            else:
                vars(conv).pop('_conv_forward', None)
