"""Fit a training step into a GPU's memory. ``benchmarks/robustness.py gpu`` holds the estimate against a dry step."""

from dataclasses import dataclass, replace

import torch

from ..errors import CAGError
from ..networks.dino import SIZES
from ..networks.vit import PATCH
from .devices import Choice
from .plan import Plan

UNKNOWN_CARD = 11.0  # GiB, where no GPU is in sight and none is stated
# CUDA's context and cuDNN's work space take about a GiB, and the allocator wastes a share of the rest.
_RUNTIME, _USABLE_SHARE = 2**30, 0.8
# Bytes under mixed precision: of a channel of a token in a block of the encoder, and in its input alone;
# and of a pixel in the convolutional networks, and for each class in their losses.
_IN_BLOCK, _BLOCK_INPUT, _PIXEL, _CLASS = 38, 4, 1500, 20


@dataclass(frozen=True)
class StepSize:
    encoder: str  # the size of DINOv2
    crop: int
    zoom: float
    batch: int  # of each domain
    classes: int


def step_bytes(step: StepSize, recompute: bool) -> int:
    """The tensors of a stage's step. With ``recompute``, the encoder keeps the input of each block and no more."""
    shape, images = SIZES[step.encoder], 2 * step.batch
    channels = images * (step.crop * step.zoom / PATCH) ** 2 * shape.width
    encoder = channels * (_BLOCK_INPUT * shape.depth + 2 * _IN_BLOCK if recompute else _IN_BLOCK * shape.depth)
    weights = 4 * shape.depth * shape.width * (4 * shape.width + 2 * shape.hidden)
    return round(1.5 * weights + encoder + images * step.crop**2 * (_PIXEL + _CLASS * step.classes))


def card_gibibytes() -> float:
    """Of the smallest visible GPU."""
    cards = [torch.cuda.get_device_properties(index) for index in range(torch.cuda.device_count())]
    return min((card.total_memory / 2**30 for card in cards), default=UNKNOWN_CARD)


def fit_step(step: StepSize, gibibytes: float) -> tuple[StepSize, bool]:
    """The step that fits, and whether the encoder recomputes its blocks. That comes before a smaller batch."""
    room = (gibibytes * 2**30 - _RUNTIME) * _USABLE_SHARE
    for batch, recompute in [(step.batch, False), *((batch, True) for batch in range(step.batch, 0, -1))]:
        if step_bytes(smaller := replace(step, batch=batch), recompute) <= room:
            return smaller, recompute
    needed = (step_bytes(smaller, True) / _USABLE_SHARE + _RUNTIME) / 2**30
    raise CAGError(
        f'A training step needs a GPU of about {needed:.1f} GiB, and this plan is for {gibibytes:.1f}. Give a larger '
        '--gpu-memory, or --device cpu, whose recipe is smaller and runs on a GPU too.'
    )


def fitted_to_gpu(plan: Plan, classes: int, gibibytes: float | None = None) -> Plan:
    """``plan`` with the batch and the recomputation that fit. Only a plan whose encoder trains is changed."""
    if plan.partner is None or plan.partner.pool is not None:
        return plan
    encoder, gibibytes = plan.partner.encoder, card_gibibytes() if gibibytes is None else gibibytes
    wanted = StepSize(encoder.value['size'], plan.crop.value, encoder.value['zoom'], plan.batch, classes)
    step, recompute = fit_step(wanted, gibibytes)
    reason = (
        f'{encoder.reason} For a GPU of {gibibytes:.0f} GiB (--gpu-memory), the batch is {step.batch} and the encoder '
        f'{"recomputes" if recompute else "keeps"} its activations. A step then holds about '
        f'{step_bytes(step, recompute) / 2**30:.1f} GiB of tensors.'
    )
    partner = replace(plan.partner, encoder=Choice({**encoder.value, 'with_cp': recompute}, reason))
    return replace(plan, batch=step.batch, partner=partner)
