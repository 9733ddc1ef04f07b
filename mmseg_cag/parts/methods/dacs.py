"""DACS (Tranheden et al., WACV 2021): self-training on target images that have source classes pasted in."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor

from ...equations import IGNORE
from ...models.batch import DomainBatch
from ...models.labeller import Labeller
from ..augment import DomainPart, chance
from ..teacher import AveragedTeacher

_BLUR_RADIUS = 4


@MODELS.register_module()
class QualityTeacher(AveragedTeacher):
    """Labels every pixel, and weighs an image's labels by the share of them that pass ``threshold``."""

    updates: Tensor

    def __init__(self, momentum: float = 0.01, threshold: float = 0.968) -> None:
        super().__init__(momentum)
        self.threshold = threshold
        self.register_buffer('updates', torch.zeros(()))

    def step_size(self) -> Tensor:
        """A plain mean at first, so that the random starting weights do not linger."""
        self.updates += 1
        return (1 / self.updates).clamp(min=self.momentum)

    @torch.no_grad()
    def label(self, batch: DomainBatch) -> Tensor:
        confidence, classes = Labeller(self.network).logits(batch.target).softmax(1).max(1)
        valid = batch.target_valid
        quality = ((confidence > self.threshold) & valid).sum((1, 2)) / valid.sum((1, 2)).clamp(min=1)
        batch.target_weights = quality[:, None, None].expand_as(confidence)
        return classes.masked_fill(~valid, IGNORE)[:, None].expand(-1, 2, -1, -1)


@MODELS.register_module()
@dataclass
class ColourJitterAndBlur(DomainPart):
    """Brightness, contrast, saturation and hue by up to ``strength`` on 4 images in 5, and a Gaussian blur on half."""

    domain: str = 'target'
    strength: float = 0.2
    order: ClassVar[int] = 2

    def change(self, images: Tensor) -> Tensor:
        count, bands = images.shape[:2]
        draws = 2 * torch.rand(5, count, 1, 1, 1, device=images.device) - 1
        brightness, contrast, saturation, hue = self.strength * draws[:4]
        changed = images * (1 + brightness)
        changed = torch.lerp(changed.mean((1, 2, 3), keepdim=True), changed, 1 + contrast)
        grey, angle = changed.mean(1, keepdim=True), 2 * math.pi * hue
        # A turn about the grey axis.
        across = (changed.roll(1, 1) - changed.roll(-1, 1)) / math.sqrt(3)
        changed = grey + (1 + saturation) * ((changed - grey) * angle.cos() + across * angle.sin())
        images = torch.where(chance(images, 0.8), changed.clamp(0, 1), images)

        offsets = torch.arange(-_BLUR_RADIUS, _BLUR_RADIUS + 1, device=images.device)
        kernels = (-((offsets / (0.65 + draws[4] / 2)) ** 2) / 2).softmax(3).repeat_interleave(bands, 0)
        blurred = F.pad(images, [_BLUR_RADIUS] * 4, mode='replicate').flatten(0, 1)[None]
        for kernel in (kernels, kernels.transpose(2, 3)):
            blurred = F.conv2d(blurred, kernel, groups=count * bands)
        return torch.where(chance(images, 0.5), blurred[0].unflatten(0, (count, bands)), images)
