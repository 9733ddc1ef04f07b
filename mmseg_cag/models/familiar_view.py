"""Find the view of a target that a trained model knows best, with neither labels nor its training data."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import torch
import torch.nn.functional as F
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from ..equations import pad_to
from .network import MAIN
from .segmentor import UDASegmentor

_FIT_STEPS, _FIT_RATE, _FIT_BATCH = 30, 0.04, 4
# What share of the distance from the stored statistics may remain, for a view to be taken.
_OTHER_COLOURS, _OTHER_LEVELS = 0.5, 0.7
_SCALES = (0.7, 1.4)


@dataclass(frozen=True)
class ImageView:
    """``gain * levels + offset`` by band, on images in 0..1, at ``scale`` times their size."""

    name: str = 'as it is'
    grey: bool = False
    gain: Tensor | float = 1.0
    offset: Tensor | float = 0.0
    scale: float = 1.0

    def __call__(self, model: UDASegmentor, images: Tensor) -> Tensor:
        mean, std = model.input_scaling()
        levels = (images * std + mean) / 255
        if self.grey:
            levels = levels.mean(1, keepdim=True).expand_as(levels)
        viewed = ((levels * self.gain + self.offset).clamp(0, 1) * 255 - mean) / std
        return viewed if self.scale == 1 else F.interpolate(viewed, scale_factor=self.scale, mode='bilinear')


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


@torch.no_grad()
def familiar_views(model: UDASegmentor, crops: Tensor) -> list[ImageView]:
    """The views whose predictions are worth averaging. The first is the plainest."""
    if not source_norms(model):
        return [ImageView()]

    def distance(view: ImageView) -> float:
        return float(statistics_distance(model, view(model, crops)))

    plain = [
        ImageView(),
        ImageView('grey', True),
        ImageView('negative', False, -1, 1),
        ImageView('grey negative', True, -1, 1),
    ]
    fitted = [matched(model, crops, view) for view in plain]
    scores = [distance(view) for view in fitted]
    # Other class shares move the statistics too, so another view has to be much the better.
    best = min(range(len(plain)), key=lambda index: scores[index] * (_OTHER_COLOURS if index == 0 else 1))
    views, limit = [plain[best]], _OTHER_LEVELS * distance(plain[best])
    if scores[best] < limit:
        views.append(fitted[best])
    for scale in _SCALES:
        rescaled = replace(views[-1], name=f'{views[-1].name}, at {scale} times the size', scale=scale)
        if distance(rescaled) < _OTHER_LEVELS * distance(views[-1]):
            return [*views, rescaled]
    return views
