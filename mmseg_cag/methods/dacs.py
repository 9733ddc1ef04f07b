"""DACS (Tranheden et al., WACV 2021): self-training on target images that have source classes pasted in."""

import math
from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor
from torch.nn.modules.batchnorm import _BatchNorm

from ..equations import IGNORE
from ..equations.colour import hsv_to_rgb, rgb_to_hsv
from ..errors import CAGError
from ..inference import TiledModel
from ..models.batch import DomainBatch
from ..parts.augment import DomainPart
from .cag.segmentor import CAGSegmentor
from .teachers import AveragedTeacher

_WIDEST_BLUR = 8  # seven deviations of the strongest blur, past which its weights vanish in float32


@MODELS.register_module()
class BatchQualityTeacher(AveragedTeacher):
    """Labels every pixel, and weighs the batch's labels by the share of them that pass ``threshold``.

    Do not raise ``momentum`` for a short run. The student then learns its own latest mistakes, and class borders creep.

    Args:
        ignore_top, ignore_bottom: The shares of a target crop's height whose labels get no weight.
        batch_statistics: Where the student's BatchNorm trains, normalise by the target batch, as the authors do. That
            pulls the target's class shares towards the source's, and harms where the two differ.
    """

    updates: Tensor

    def __init__(
        self,
        momentum: float = 0.01,
        threshold: float = 0.968,
        ignore_top: float = 0,
        ignore_bottom: float = 0,
        batch_statistics: bool = True,
    ) -> None:
        super().__init__(momentum)
        if not (min(ignore_top, ignore_bottom) >= 0 and ignore_top + ignore_bottom < 1):
            raise CAGError("A teacher's ignore_top and ignore_bottom are shares of the crop. Keep their sum below 1.")
        self.threshold, self.ignore_top, self.ignore_bottom = threshold, ignore_top, ignore_bottom
        self.register_buffer('updates', torch.zeros(()))
        self.batch_statistics = batch_statistics
        self._batch_norms: list[_BatchNorm] = []

    def prepare(self, student: CAGSegmentor, updates: int) -> None:
        learning = {name for name, module in student.named_modules() if module.training and self.batch_statistics}
        self._batch_norms = [
            norm for name, norm in self.network.named_modules() if isinstance(norm, _BatchNorm) and name in learning
        ]

    def step_size(self) -> Tensor:
        """A plain mean at first, so that the random starting weights do not linger."""
        self.updates += 1
        return (1 / self.updates).clamp(min=self.momentum)

    @torch.no_grad()
    def label(self, batch: DomainBatch) -> Tensor:
        for norm in self._batch_norms:
            norm.train()
        confidence, classes = TiledModel(self.network).logits(batch.target).softmax(1).max(1)
        valid, height = batch.target_valid, confidence.shape[1]
        rows = torch.arange(height, device=valid.device)[:, None]
        trusted = (rows >= round(self.ignore_top * height)) & (rows < height - round(self.ignore_bottom * height))
        batch.target_weights = (self.quality(confidence, valid)[..., None, None] * trusted).expand_as(confidence)
        return classes.masked_fill(~valid, IGNORE)[:, None].expand(-1, 2, -1, -1)

    def quality(self, confidence: Tensor, valid: Tensor) -> Tensor:
        return ((confidence >= self.threshold) & valid).sum() / valid.sum().clamp(min=1)


@MODELS.register_module()
@dataclass
class HSVJitterAndBlur(DomainPart):
    """The perturbation of the authors' code. Four batches in five are jittered, and half are blurred.

    Each image gets its own shift of brightness, factors on contrast and saturation and turn of hue, all by up to
    ``strength`` and in a random order. Images without three bands get the first two alone.
    """

    domain: str = 'target'
    strength: float = 0.2
    order: ClassVar[int] = 2

    def change(self, images: Tensor) -> Tensor:
        # Drawn on the CPU, so that the choices do not wait for the device.
        jitter, blur = torch.rand(2, device='cpu').tolist()
        changed = []
        for image in images.split(1):
            *amounts, width = (2 * torch.rand(5, device='cpu') - 1).tolist()
            for kind in torch.randperm(4, device='cpu').tolist() if jitter < 0.8 else ():
                image = jittered(image, kind, self.strength * amounts[kind])
            changed.append(blurred(image, 0.65 + width / 2) if blur < 0.5 else image)
        return torch.cat(changed)


def jittered(images: Tensor, kind: int, amount: float) -> Tensor:
    """``kind`` counts brightness, contrast, saturation and hue from 0. An ``amount`` of 0 changes nothing."""
    if kind < 2:
        return (images * (1 + amount) if kind else images + amount).clamp(0, 1)
    if images.shape[1] != 3:
        return images
    hue, saturation, value = rgb_to_hsv(images)
    if kind == 2:
        return hsv_to_rgb(hue, (saturation * (1 + amount)).clamp(0, 1), value)
    return hsv_to_rgb(hue + amount, saturation, value)


def blurred(images: Tensor, sigma: float) -> Tensor:
    """A Gaussian blur whose kernel spans a tenth of each side, with reflected borders."""
    bands = images.shape[1]
    for _ in range(2):
        radius = min((math.ceil(images.shape[3] / 10) - 1) // 2, _WIDEST_BLUR)
        offsets = torch.arange(-radius, radius + 1, device=images.device)
        kernel = (-((offsets / sigma) ** 2) / 2).softmax(0).expand(bands, 1, 1, -1)
        images = F.conv2d(F.pad(images, (radius, radius, 0, 0), mode='reflect'), kernel, groups=bands).transpose(2, 3)
    return images
