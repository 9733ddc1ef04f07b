"""Faster linear layers and attention for a frozen transformer on a CPU, through oneDNN.

The kind is chosen from the processor's instruction set and never by a timing, so one machine always computes alike.
"""

import functools
import os
from collections.abc import Callable

import torch
import torch.nn.functional as F
from torch import Tensor

from ..errors import CAGError

EXACT = 'exact'  # torch's own layers, in float32
KINDS = (EXACT, 'float32', 'bfloat16', 'int8')
VARIABLE = 'CAG_KERNELS'
_QUERIES = 1280  # at a time, which bounds the memory of their scores
_LEAST_INT8_WIDTH = 768  # in a narrower transformer, quantising costs nearly as much time as it saves
Layer = Callable[[Tensor], Tensor]


def _onednn_linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, gelu: bool = False) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(rows, weight, bias, 'gelu' if gelu else 'none', [], 'none')


def linear(weight: Tensor, bias: Tensor, kind: str, gelu: bool = False, scale: Tensor | None = None) -> Layer:
    """A layer on (tokens, channels) rows. Its outputs are multiplied by ``scale``, and then go through any GELU."""
    scale = torch.ones_like(bias) if scale is None else scale
    if kind == 'int8':
        return _quantised_linear(weight, bias, gelu, scale)
    dtype = getattr(torch, kind)
    packed = torch.ops.mkldnn._reorder_linear_weight((weight * scale[:, None]).to(dtype), 1024)
    bias = (bias * scale).to(dtype).contiguous()
    return lambda rows: _onednn_linear(rows.to(dtype), packed, bias, gelu)


def _byte_layer(integers: Tensor, steps: Tensor) -> Layer:
    """From uint8 rows to float32 ones, for a weight of int8 ``integers`` times each output's step."""
    packed = torch.ops.onednn.qlinear_prepack(integers, [1024, integers.shape[1]])
    zeros = torch.zeros_like(steps, dtype=torch.long)
    return lambda rows: torch.ops.onednn.qlinear_pointwise(
        rows, 1.0, 0, packed, steps, zeros, None, 1.0, 0, torch.float32, 'none', [], ''
    )


@functools.cache
def _highest_level() -> int:
    """Without VNNI, oneDNN sums pairs of products in 16 bits, which eight bits of input would overflow."""
    ones = torch.ones(32, 64, device='cpu')
    found = _byte_layer((127 * ones).to(torch.int8), ones[:, 0].contiguous())((255 * ones).to(torch.uint8))
    return 255 if bool((found == 64 * 127 * 255).all()) else 127


def _quantised_linear(weight: Tensor, bias: Tensor, gelu: bool, scale: Tensor) -> Layer:
    """Each output channel has its own step, and each token its own step and zero.

    A few channels are large in every token and would use up the range, so the tokens' mean is multiplied in float32.
    """
    steps = weight.abs().amax(1).clamp(min=1e-12) / 127
    rounded, steps = (weight / steps[:, None]).round(), steps * scale
    multiply, sums, levels = _byte_layer(rounded.to(torch.int8), steps), rounded.sum(1) * steps, _highest_level()

    def layer(rows: Tensor) -> Tensor:
        mean = rows.mean(0)
        rows = rows - mean
        low = rows.amin(1, keepdim=True)
        step = (rows.amax(1, keepdim=True) - low).clamp_(min=1e-12) / levels
        found = multiply(rows.sub_(low - step / 2).mul_(1 / step).to(torch.int32).to(torch.uint8))
        torch.addcmul(F.linear(mean, weight, bias) * scale, found, step, out=found).addcmul_(low, sums)
        return torch.ops.aten.gelu_(found) if gelu else found

    return layer


def products(left: Tensor, right: Tensor) -> Tensor:
    """``left @ right.mT`` for two stacks of matrices. On AMD's processors, torch's own takes up to twice as long."""
    if torch.is_grad_enabled() or left.dtype != torch.float32 or not _has_float32():
        return left @ right.mT
    return torch.stack([_onednn_linear(*pair) for pair in zip(left.contiguous(), right.contiguous(), strict=True)])


def attention(roles: Tensor) -> Tensor:
    """(tokens, heads * width) from (tokens, 3, heads, width) queries, keys and values. The queries are scaled."""
    queries, keys = (roles[:, role].transpose(0, 1).contiguous() for role in (0, 1))
    keys = keys - keys.mean(1, keepdim=True)  # softmax ignores the shift, and smaller scores round less
    values, attended = roles[:, 2].permute(1, 2, 0).contiguous(), torch.empty_like(roles[:, 0])
    for head in range(len(queries)):
        for start in range(0, len(roles), _QUERIES):
            rows = slice(start, start + _QUERIES)
            weights = _onednn_linear(queries[head, rows], keys[head]).softmax(1)
            attended[rows, head] = _onednn_linear(weights, values[head])
    return attended.flatten(1)


def plain_attention(roles: Tensor) -> Tensor:
    """:func:`attention` by torch's own kernel, which in float32 is the faster one on Intel's processors."""
    queries, keys, values = roles.permute(1, 2, 0, 3)[:, None]
    return F.scaled_dot_product_attention(queries, keys, values, scale=1.0)[0].transpose(0, 1).flatten(1)


@functools.cache
def works(kind: str) -> bool:
    """Whether this build of torch has the kind's operators, which are not part of its stable interface."""
    weight = torch.linspace(-1, 1, 32 * 64, device='cpu').view(32, 64)
    try:
        found = linear(weight, weight[:, 0], kind)(weight).float()
        attention(found.view(-1, 1, 2, 16).expand(-1, 3, -1, -1))
    except (AttributeError, RuntimeError):
        return False
    return torch.allclose(found, F.linear(weight, weight, weight[:, 0]), rtol=0.05, atol=0.5)


def has_bfloat16() -> bool:
    """Whether the processor has instructions for it."""
    return any(getattr(torch.cpu, f'_is_{name}_supported', bool)() for name in ('avx512_bf16', 'amx_tile'))


def has_vnni() -> bool:
    """Whether the processor has AVX-512's instructions for products of bytes."""
    return getattr(torch.cpu, '_is_vnni_supported', bool)()


def _has_float32() -> bool:
    return torch.backends.cpu.get_cpu_capability().startswith('AVX') and works('float32')


def fastest(width: int = 0) -> str:
    """For a transformer of that ``width``. Never float32, which is slower than torch's own on AVX2 and on Intel."""
    if has_bfloat16() and works('bfloat16'):
        return 'bfloat16'
    return 'int8' if width >= _LEAST_INT8_WIDTH and has_vnni() and works('int8') else EXACT


def resolved(kind: str, width: int = 0) -> str:
    """One of ``KINDS``, for a setting that may also be ``auto``. The environment variable overrides it."""
    origin, kind = (VARIABLE, os.environ[VARIABLE]) if os.environ.get(VARIABLE) else ("DINOv2's `kernels`", kind)
    if kind not in ('auto', *KINDS):
        raise CAGError(f'{origin} is {kind!r}. Use auto, {", ".join(KINDS)}.')
    if kind not in ('auto', EXACT) and not works(kind):
        raise CAGError(f"{origin} is {kind!r}, which this processor or this build of torch lacks. Use 'auto'.")
    return fastest(width) if kind == 'auto' else kind
