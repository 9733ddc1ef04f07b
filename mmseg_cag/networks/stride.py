"""Measure the grid that a backbone works on."""

import torch
from torch import Tensor, nn

_PROBE_SIDE, _LARGEST = 128, 64


@torch.no_grad()
def measure_stride(backbone: nn.Module, bands: int) -> int:
    """Pixels between the cells of its coarsest map. 1 for a backbone that accepts one size only."""
    if isinstance(declared := getattr(backbone, 'grid_stride', None), int):
        return declared
    sides = [_PROBE_SIDE]

    def note(maps: object) -> None:
        if isinstance(maps, Tensor) and maps.ndim == 4 and maps.shape[-1] > 1:
            sides.append(maps.shape[-1])
        elif isinstance(maps, (list, tuple)):
            for part in maps:
                note(part)

    # Some backbones return their finer maps only, so the strided layers inside are watched too.
    strided = [part for part in backbone.modules() if getattr(part, 'stride', 1) not in (1, (1, 1))]
    hooks = [part.register_forward_hook(lambda _, inputs, output: note(output)) for part in strided]
    modes = [(part, part.training) for part in backbone.modules()]
    try:
        backbone.eval()
        note(backbone.forward(next(backbone.parameters()).new_zeros(1, bands, _PROBE_SIDE, _PROBE_SIDE)))
    except (AssertionError, RuntimeError):
        return 1
    finally:
        for hook in hooks:
            hook.remove()
        for part, training in modes:
            part.training = training
    return min(round(_PROBE_SIDE / min(sides)), _LARGEST)
