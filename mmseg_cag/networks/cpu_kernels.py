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


def _onednn_linear(rows: Tensor, weight: Tensor, bias: Tensor | None = None, gelu: bool = False) -> Tensor:
    return torch.ops.mkldnn._linear_pointwise(rows, weight, bias, 'gelu' if gelu else 'none', [], 'none')


def linear(weight: Tensor, bias: Tensor, kind: str, gelu: bool = False) -> Callable[[Tensor], Tensor]:
    """A layer on (tokens, channels) rows, followed by GELU if that is asked for."""
    if kind != 'int8':
        dtype = getattr(torch, kind)
        packed, bias = torch.ops.mkldnn._reorder_linear_weight(weight.to(dtype), 1024), bias.to(dtype).contiguous()
        return lambda rows: _onednn_linear(rows.to(dtype), packed, bias, gelu)
    # Each output channel and each token has its own scale.
    scales = weight.abs().amax(1).clamp(min=1e-12) / 127
    integers = (weight / scales[:, None]).round().to(torch.int8).T

    def quantised(rows: Tensor) -> Tensor:
        steps = torch.maximum(rows.amax(1, keepdim=True), -rows.amin(1, keepdim=True)).clamp_(min=1e-12) / 127
        products = torch._int_mm((rows / steps).round_().to(torch.int8), integers).float().mul_(steps)
        torch.addcmul(bias, products, scales, out=products)
        return F.gelu(products) if gelu else products

    return quantised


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


def _has_float32() -> bool:
    return torch.backends.cpu.get_cpu_capability().startswith('AVX') and works('float32')


def fastest() -> str:
    """Never int8, which changes one label in a hundred, or float32, which is slower than torch's own on AVX2."""
    return 'bfloat16' if has_bfloat16() and works('bfloat16') else EXACT


def resolved(kind: str) -> str:
    """One of ``KINDS``, for a setting that may also be ``auto``. The environment variable overrides it."""
    origin, kind = (VARIABLE, os.environ[VARIABLE]) if os.environ.get(VARIABLE) else ("DINOv2's `kernels`", kind)
    if kind not in ('auto', *KINDS):
        raise CAGError(f'{origin} is {kind!r}. Use auto, {", ".join(KINDS)}.')
    if kind not in ('auto', EXACT) and not works(kind):
        raise CAGError(f"{origin} is {kind!r}, which this processor or this build of torch lacks. Use 'auto'.")
    return fastest() if kind == 'auto' else kind
