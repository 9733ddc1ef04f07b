"""Say so when mixed precision would slow a run down."""

import copy
import time

import torch

from ...models.segmentor import UDASegmentor
from ..optim import autocast
from ..recovery.ranks import main_only, warn

_TRIALS, _LARGEST_SIDE = 3, 256


def _seconds(model: UDASegmentor, images: torch.Tensor, dtype: torch.dtype | None) -> float:
    taken = []
    for _ in range(_TRIALS):
        start = time.perf_counter()
        with autocast(dtype):
            total = model.features_and_logits(images)[1].float().sum()
        total.backward()
        total.item()
        taken.append(time.perf_counter() - start)
    return min(taken)


@main_only
def warn_if_slower(model: UDASegmentor, shape: tuple[int, ...], dtype: torch.dtype) -> None:
    """``shape`` is a batch's. A GPU is judged by its generation, since a step in fp32 may not fit it."""
    device = model.device
    if device.type == 'cuda':
        if torch.cuda.get_device_capability()[0] < (8 if dtype == torch.bfloat16 else 7):
            warn(f'--amp may make this run slower: this GPU has no fast {dtype}. It still saves memory.')
        return
    twin = copy.deepcopy(model).eval()
    images = torch.zeros(*shape[:2], *(min(side, _LARGEST_SIDE) for side in shape[2:]), device=device)
    ratio = _seconds(twin, images, dtype) / _seconds(twin, images, None)
    if ratio > 0.95:
        warn(f'--amp may make this run slower: a trial took {ratio:.2f} of the time of fp32. Leave it out.')
