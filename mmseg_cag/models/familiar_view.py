"""Find the view of a target that a trained model knows best, with neither labels nor its training data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from ..equations import pad_to
from ..equations.agreement import sureness
from .network import MAIN
from .segmentor import UDASegmentor

_FIT_STEPS, _FIT_RATE, _FIT_BATCH = 30, 0.04, 4
# For a view to be taken: the share of the distance that may remain, and the sureness that it must add.
# A negative that is taken wrongly ruins the model, so it needs more.
_FOR_A_NEGATIVE, _FOR_OTHER_VIEWS = (0.5, 0.03), (0.7, 0.0)


@dataclass(frozen=True)
class ImageView:
    """``gain * levels + offset`` by band, on images in 0..1."""

    name: str = 'as it is'
    grey: bool = False
    gain: Tensor | float = 1.0
    offset: Tensor | float = 0.0

    @property
    def negative(self) -> bool:
        return bool((torch.as_tensor(self.gain) < 0).all())

    def __call__(self, model: UDASegmentor, images: Tensor) -> Tensor:
        mean, std = model.input_scaling()
        levels = (images * std + mean) / 255
        if self.grey:
            levels = levels.mean(1, keepdim=True).expand_as(levels)
        return ((levels * self.gain + self.offset).clamp(0, 1) * 255 - mean) / std


_PLAIN_VIEWS = (
    ImageView(),
    ImageView('grey', True),
    ImageView('negative', False, -1, 1),
    ImageView('grey negative', True, -1, 1),
)


class Familiarity(NamedTuple):
    distance: float  # from the BatchNorm statistics that the model has stored
    sureness: float


def source_norms(model: UDASegmentor) -> list[_BatchNorm]:
    """The BatchNorm layers whose statistics come from the source. A frozen backbone's are ImageNet's."""
    heads = [part for part in model.decode_head.modules() if isinstance(part, _BatchNorm) and part.track_running_stats]
    steps = {int(part.num_batches_tracked) for part in heads} - {0}  # type: ignore[arg-type]
    body = [part for part in model.backbone.modules() if isinstance(part, _BatchNorm) and part.track_running_stats]
    return [part for part in body if int(part.num_batches_tracked) in steps] + heads  # type: ignore[arg-type]


def statistics_distance(model: UDASegmentor, images: Tensor) -> Tensor:
    """How far the statistics of ``images`` lie from the stored ones: the mean squared Wasserstein distance."""
    gaps = []

    def measure(norm: _BatchNorm, inputs: Sequence[Tensor], output: Tensor) -> None:
        if output.ndim == 4 and output[0, 0].numel() > 1 and norm.affine:
            # The output, since a folded layer's input has been normalised already.
            scale = norm.weight.abs().clamp(min=1e-3)[:, None, None]
            variance, mean = torch.var_mean((output - norm.bias[:, None, None]) / scale, (0, 2, 3))
            gaps.append((mean.square() + ((variance + 1e-6).sqrt() - 1).square()).log1p().mean())

    hooks = [norm.register_forward_hook(measure) for norm in source_norms(model)]
    try:
        model.outputs_of([MAIN], pad_to(images, model.stride(images.shape[1])))
    finally:
        for hook in hooks:
            hook.remove()
    return torch.stack(gaps).mean() if gaps else images.new_zeros(())


def matched(model: UDASegmentor, crops: Tensor, start: ImageView) -> ImageView:
    """``start`` with the gain and offset that bring the statistics of ``crops`` nearest to the stored ones."""
    bands = 1 if start.grey else crops.shape[1]
    mean, std = model.input_scaling()
    middle = ((crops * std + mean) / 255).mean((0, 1, 2, 3) if start.grey else (0, 2, 3)).view(-1, 1, 1)
    changes = crops.new_zeros(2, bands, 1, 1).requires_grad_()

    def view() -> ImageView:
        gain = start.gain * (2 * changes[0]).exp()
        return replace(start, gain=gain, offset=(start.gain - gain) * middle + start.offset + changes[1])

    optimizer = torch.optim.Adam([changes], _FIT_RATE)
    with torch.enable_grad():
        for step in range(_FIT_STEPS):
            optimizer.param_groups[0]['lr'] = _FIT_RATE * (1 - step / _FIT_STEPS)
            batch = crops[step % (parts := max(len(crops) // _FIT_BATCH, 1)) :: parts]
            (changes.grad,) = torch.autograd.grad(statistics_distance(model, view()(model, batch)), changes)
            optimizer.step()
    changes.requires_grad_(False)
    return replace(view(), name=f'{start.name}, with matched levels'.removeprefix('as it is, '))


def clearly_better(view: ImageView, found: Familiarity, plain: Familiarity) -> bool:
    """Either measure alone would take a harmful view, since other class shares move the statistics too."""
    share, gain = _FOR_A_NEGATIVE if view.negative else _FOR_OTHER_VIEWS
    return found.distance < share * plain.distance and found.sureness > plain.sureness + gain


@torch.no_grad()
def familiar_view(model: UDASegmentor, crops: Tensor) -> ImageView:
    """The view that the model is surest of, among those that are clearly better than the images as they are."""
    if not source_norms(model):
        return ImageView()

    def judged(view: ImageView) -> Familiarity:
        images = view(model, crops)
        logits = model.features_and_logits(pad_to(images, model.stride(images.shape[1])))[1]
        return Familiarity(float(statistics_distance(model, images)), sureness(logits))

    views = [*_PLAIN_VIEWS, *(matched(model, crops, view) for view in _PLAIN_VIEWS)]
    found = list(map(judged, views))
    better = [place for place, view in enumerate(views) if clearly_better(view, found[place], found[0])]
    return views[max(better, key=lambda place: found[place].sureness, default=0)]
