"""What a model's networks make of an image, on a small grid that is the same for every phase."""

import contextlib
from collections.abc import Iterator, Sequence

import torch
import torch.nn.functional as F
from torch import Tensor

from ... import equations
from ...equations.grid import pixel_rows
from ...models import CAGSegmentor, PairedSegmentor
from ...models.labeller import Labeller

FINAL = 'final'
WITNESSES = ('own', 'partner')
_CELLS_A_CALL = 1000


def grid_for(classes: int) -> tuple[int, int]:
    side = 80 if classes <= 25 else 40
    return side, side


def is_independent(model: CAGSegmentor) -> bool:
    """Whether it has two networks that have never learnt from each other."""
    return isinstance(model, PairedSegmentor) and not model.taught


def on_grid(logits: Tensor, size: Sequence[int]) -> Tensor:
    return F.interpolate(logits[None], tuple(size), mode='bilinear')[0]


def member_logits(model: CAGSegmentor, images: Tensor) -> dict[str, Tensor]:
    """(C, h, w) on the CPU: of each network, and as the model predicts."""
    found = {}
    for name in model.members:
        with model.speaking(name):
            found[name] = Labeller(model).forward(images)[1][0].float().cpu()
    final = found['own']
    if isinstance(model, PairedSegmentor) and model.predicts == 'both':
        final = torch.lerp(final, on_grid(found['partner'], final.shape[1:]), float(model.trust))
    return {**found, FINAL: final}


@contextlib.contextmanager
def catching_features(model: CAGSegmentor) -> Iterator[list[Tensor]]:
    """Collects a lattice of (cells, D) features from each pass of the network that knows most of what things are."""
    network = model.partner if isinstance(model, PairedSegmentor) and model.predicts == 'both' else model
    caught: list[Tensor] = []

    def catch(layer: torch.nn.Module, inputs: tuple[Tensor, ...]) -> None:
        step = max(int((inputs[0][0, 0].numel() / _CELLS_A_CALL) ** 0.5), 1)
        caught.append(pixel_rows(inputs[0][:1, :, step // 2 :: step, step // 2 :: step])[0].float().cpu())

    with network.heads[-1].conv_seg.register_forward_pre_hook(catch):
        yield caught


def distance_from(anchors: Tensor, cells: Tensor) -> float:
    """The mean distance of (cells, D) features from the nearest of (K, D) anchors."""
    distances = equations.anchor_distances(cells.T[None, :, :, None], anchors, torch.ones(len(anchors)).bool())
    return float(distances.amin(1).mean())
