"""The part of a model that a person's answers have fitted. It changes the logits, and leaves the networks alone."""

import contextlib
import itertools
from collections.abc import Iterable, Iterator, Mapping, Sequence
from typing import Any

import torch
import torch.nn.functional as F
from mmseg.structures import SegDataSample
from torch import Tensor, nn

from ..equations.centres import principal_axes
from ..equations.correction import descriptors_of, kernel_sum
from ..equations.ensemble import on_one_grid
from ..equations.grid import full_precision
from ..errors import CAGError
from ..networks.encoder import encoders_in
from ..records import NewSettings, Stored
from .decoding import in_head_form
from .network import FeatureSegmentor

FORMAT, PREFIX = 1, 'correction.'
_FEATURE_AXES, _ENCODER_AXES = 32, 64
_COLOUR_VARIANCE = 0.2  # in the descriptor, beside 1 for all features


def raw_outputs(model: FeatureSegmentor, inputs: Tensor) -> tuple[list[Tensor], Tensor]:
    """The maps that describe a pixel, and the logits before any correction.

    The maps are the smoothed inputs, the features of the predicting networks, and those of each of their encoders.
    """
    with contextlib.ExitStack() as stack:
        recorded = [stack.enter_context(encoder.recording()) for encoder in encoders_in(model).values()]
        features, logits = model.outputs_of(model.predicting_members, inputs)
    return [F.avg_pool2d(inputs, 3, 1, 1), features, *(caught[0] for caught in recorded if caught)], logits


class _Buffers(nn.Module):
    """A module of constant tensors. They are buffers, so a checkpoint holds them and no optimiser does."""

    def __init__(self, **buffers: Tensor) -> None:
        super().__init__()
        for name, value in buffers.items():
            self.register_buffer(name, value.detach().to('cpu', torch.float32, copy=True).contiguous())


class _Projection(_Buffers):
    mean: Tensor
    axes: Tensor

    def __init__(self, mean: Tensor, axes: Tensor) -> None:
        super().__init__(mean=mean, axes=axes)

    def forward(self, rows: Tensor) -> Tensor:
        return rows.float() @ self.axes - self.mean @ self.axes


def _children(state: Mapping[str, Tensor], prefix: str, names: Sequence[str]) -> Iterator[list[Tensor]]:
    """The tensors called ``names`` of each module in a stored list."""
    for index in itertools.count():
        if f'{prefix}{index}.{names[0]}' not in state:
            return
        yield [state[f'{prefix}{index}.{name}'] for name in names]


class Descriptor(nn.ModuleList):
    """Reduces the maps of :func:`raw_outputs` at a pixel to one short vector."""

    @classmethod
    def fitted_to(cls, parts: Sequence[Tensor]) -> 'Descriptor':
        """``parts`` are (n, channels) samples of each map."""
        colours, features, *encoded = parts
        spreads = colours.std(0, correction=0).clamp(min=1e-2) * (colours.shape[1] / _COLOUR_VARIANCE) ** 0.5
        projections = [(colours.mean(0), (1 / spreads).diag()), principal_axes(features, _FEATURE_AXES)]
        projections += [principal_axes(rows, _ENCODER_AXES) for rows in encoded]
        return cls(_Projection(*projection) for projection in projections)

    @classmethod
    def from_state(cls, state: Mapping[str, Tensor], prefix: str) -> 'Descriptor':
        return cls(_Projection(*tensors) for tensors in _children(state, prefix, ('mean', 'axes')))

    def project_maps(self, maps: Sequence[Tensor]) -> list[Tensor]:
        """The linear step, which may come before the maps are resampled."""
        return [project(part.movedim(1, 3)).movedim(3, 1) for project, part in zip(self, maps, strict=True)]

    def forward(self, parts: Sequence[Tensor]) -> Tensor:
        return descriptors_of([project(rows) for project, rows in zip(self, parts, strict=True)])


class KernelSum(_Buffers):
    points: Tensor  # (n, d): the descriptors of answered points
    coefficients: Tensor  # (n, C)
    terms: Tensor  # of the kernel

    def __init__(self, points: Tensor, coefficients: Tensor, terms: Tensor) -> None:
        super().__init__(points=points, coefficients=coefficients, terms=terms)

    def forward(self, descriptors: Tensor) -> Tensor:
        return kernel_sum(descriptors, self.points, self.coefficients, self.terms)


class Correction(_Buffers):
    """``scale * logits + bias``, plus kernels around the descriptors of answered points."""

    scale: Tensor
    bias: Tensor  # (C,)

    def __init__(self, descriptor: Descriptor, scale: Tensor, bias: Tensor, sums: Iterable[nn.Module]) -> None:
        super().__init__(format=torch.tensor(FORMAT), scale=scale, bias=bias)
        self.descriptor, self.sums = descriptor, nn.ModuleList(sums)

    def on_rows(self, descriptors: Tensor, logits: Tensor) -> Tensor:
        """(..., C) from (..., d) and (..., C)."""
        return self.scale * logits + sum((part(descriptors) for part in self.sums), self.bias)

    def forward(self, model: FeatureSegmentor, inputs: Tensor) -> Tensor:
        """``model``'s corrected logits, on its classifier's grid."""
        features, logits = raw_outputs(model, inputs)
        if len(features) != len(self.descriptor):
            raise CAGError('The correction in this checkpoint was fitted to other networks. Use its own config.')
        return self.on_maps(features, logits, model.align_corners)

    def on_maps(self, features: Sequence[Tensor], logits: Tensor, align_corners: bool) -> Tensor:
        """The same, from what :func:`raw_outputs` gave."""
        with full_precision(logits):
            maps = on_one_grid([logits.float(), *self.descriptor.project_maps(features)], align_corners)
            logits, *parts = (part.movedim(1, 3) for part in maps)
            return self.on_rows(descriptors_of(parts), logits).movedim(3, 1)

    def as_head_output(self, model: FeatureSegmentor, inputs: Tensor, enlarged: bool) -> Tensor:
        """With as many channels as the model's head has, and if ``enlarged`` at the size of the ``inputs``."""
        logits = in_head_form(model.heads[-1], self(model, inputs))
        if not enlarged:
            return logits
        return F.interpolate(logits, inputs.shape[2:], mode='bilinear', align_corners=model.align_corners)


def correction_in(state: Mapping[str, Tensor], prefix: str, classes: int) -> Correction | None:
    """The correction in a model's state dict, if it has one."""
    prefix += PREFIX
    if not any(key.startswith(prefix) for key in state):
        return None
    try:
        if (version := int(state[f'{prefix}format'])) > FORMAT:
            raise CAGError(f'The correction has format {version}, but this release reads {FORMAT}. Upgrade mmseg-cag.')
        descriptor = Descriptor.from_state(state, f'{prefix}descriptor.')
        sums = (
            KernelSum(*tensors) for tensors in _children(state, f'{prefix}sums.', ('points', 'coefficients', 'terms'))
        )
        correction = Correction(descriptor, state[f'{prefix}scale'], state[f'{prefix}bias'], sums)
        trial = descriptor([mean[None].cpu() for (mean,) in _children(state, f'{prefix}descriptor.', ['mean'])])
        if correction.on_rows(trial, torch.zeros(1, classes)).shape != (1, classes):
            raise ValueError('its shapes do not match')
    except (KeyError, IndexError, TypeError, ValueError, RuntimeError) as error:
        raise CAGError(
            f'The correction in this checkpoint is damaged, or is for other classes ({error}). Run `mmseg-cag answer` '
            'on its work dir to fit it again.'
        ) from error
    return correction


def with_correction(state: Mapping[str, Tensor], correction: Correction | None) -> dict[str, Tensor]:
    """A model's state dict with ``correction`` in place of any that it has."""
    kept = {key: value for key, value in state.items() if not key.startswith(PREFIX)}
    return kept if correction is None else {**kept, **correction.state_dict(prefix=PREFIX)}


class CorrectableSegmentor(FeatureSegmentor):
    """Predicts through the correction in its checkpoint, where ``mmseg-cag answer`` has put one there."""

    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.correction: Correction | None = None

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        super().match_checkpoint(state, prefix)
        correction = correction_in(state, prefix, self.num_classes)
        self.correction = None if correction is None else correction.to(self.device)

    def encode_decode(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        if self.correction is None:
            return super().encode_decode(inputs, batch_img_metas)
        return self.correction.as_head_output(self, inputs, enlarged=True)

    def _forward(self, inputs: Tensor, data_samples: list[SegDataSample] | None = None) -> Tensor:
        if self.correction is None:
            return super()._forward(inputs, data_samples)
        return self.correction.as_head_output(self, inputs, enlarged=False)
