"""Relabels whole regions by how the target clusters in a pretrained encoder's features."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import ClassVar

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor

from ..engine.passes import scattered
from ..engine.recovery.ranks import on_main
from ..engine.running.cached_features import member_encoders
from ..equations.borders import thin_parts
from ..equations.centres import principal_axes
from ..equations.grid import full_precision
from ..equations.mixture import fit_mixture, floored_log, pooled
from ..errors import require_number
from ..networks.encoder import Encoder
from .cag.extensions import Survey
from .cag.extensions.refiner import Arrays, Refiner
from .cag.labeller import Labeller, Outputs

_STORED = ('mixture_weights', 'mixture_biases', 'mixture_rare')
_CELLS, _CELLS_AN_AXIS = 24_000, 20
_RARE = 0.02  # of the target. A rarer class's Gaussian often settles on some odd cluster of another class
_NARROWEST = 0.5  # of a cell. The encoder cannot tell where within one a border runs


@MODELS.register_module()
@dataclass
class TargetMixture(Refiner):
    """Fits a Gaussian for each class to the encoder's features of the target, and pools its opinion with the network's.

    The heads keep only what told the source's classes apart, and are sure of their mistakes. The encoder's features
    still show that a mistaken region belongs with others that the heads get right. Borders and thin things stay as
    the network has them, and no region goes to a rare class. A model without a ``DetailedEncoder`` is left alone.

    Args:
        axes: The features are reduced to this many principal components.
        rounds: Of expectation maximisation. Many let a rare class wander off to a cluster that is not its own.
    """

    axes: int = 256
    rounds: int = 3
    order: ClassVar[float] = -1

    def __post_init__(self) -> None:
        require_number('TargetMixture.axes', self.axes, 1)
        require_number('TargetMixture.rounds', self.rounds, 1)

    def fit(self, survey: Survey) -> Arrays:
        if (encoder := _encoder_of(labeller := survey.labeller)) is None:
            return {}

        def measure(images: Tensor, share: float) -> Tensor:
            ((_, logits), padding), cells = _with_cells(encoder, labeller.outputs, images)
            down, across = (
                math.ceil(count * kept / whole)
                for count, kept, whole in zip(cells.shape[1:3], padding.size, padding.padded, strict=True)
            )
            rows = torch.cat([cells, _on_cells(logits, cells)], dim=3)[0, :down, :across].flatten(0, 1)
            return rows[scattered(len(rows), math.ceil(_CELLS * share))].half()

        rows, classes = survey.gather(measure), labeller.model.num_classes
        return on_main(lambda: self(rows[:, :-classes], rows[:, -classes:].float()))

    def __call__(self, features: Tensor, probabilities: Tensor) -> Arrays:
        """From (cells, D) and (cells, C), the linear map to the mixture's logits, and which classes are rare."""
        mean, axes = principal_axes(features, min(int(self.axes), math.ceil(len(features) / _CELLS_AN_AXIS)))
        rows = torch.cat([(part - mean) @ axes for part in features.split(4096)])
        weights, biases = fit_mixture(rows, probabilities, int(self.rounds))
        weights = axes @ weights
        found = weights, biases - mean @ weights, probabilities.mean(0) < _RARE
        return {name: values.numpy() for name, values in zip(_STORED, found, strict=True)}

    def apply(self, labeller: Labeller, stored: Arrays) -> None:
        if (encoder := _encoder_of(labeller)) is None:
            return
        mixture = [torch.from_numpy(stored[name]).to(labeller.model.device) for name in _STORED]
        labeller.around_outputs.append(partial(_relabelled, encoder, mixture))


def _encoder_of(labeller: Labeller) -> Encoder | None:
    return next(iter(member_encoders(labeller.model).values()), None)


def _with_cells(encoder: Encoder, network: Callable[[Tensor], Outputs], images: Tensor) -> tuple[Outputs, Tensor]:
    """The ``network``'s outputs, and the encoder's (N, h, w, D) features of the padded images."""
    with encoder.recording() as recorded:
        return network(images), recorded[0].float().movedim(1, 3)


def _on_cells(logits: Tensor, cells: Tensor) -> Tensor:
    """(N, h, w, C): the mean probabilities in each cell."""
    return F.adaptive_avg_pool2d(logits.float().softmax(1), (cells.shape[1], cells.shape[2])).movedim(1, 3)


def _relabelled(
    encoder: Encoder, mixture: list[Tensor], network: Callable[[Tensor], Outputs], images: Tensor
) -> Outputs:
    weights, biases, rare = mixture
    ((features, logits), padding), cells = _with_cells(encoder, network, images)
    with full_precision(cells):
        before = _on_cells(logits, cells)
        shifts = floored_log(pooled(before, cells @ weights + biases)) - floored_log(before)
    shifted = logits + F.interpolate(shifts.movedim(3, 1), logits.shape[2:], mode='bilinear')
    radius = max(round((_NARROWEST * logits.shape[2] / cells.shape[1] - 1) / 2), 1)
    labels = shifted.max(1)[1]
    changed = (labels != logits.max(1)[1]) & ~rare[labels]
    # Elsewhere even the confidence stays, or a small class would grow into its blanked surroundings.
    changed &= ~thin_parts(changed, radius)
    return (features, torch.where(changed[:, None], shifted, logits)), padding
