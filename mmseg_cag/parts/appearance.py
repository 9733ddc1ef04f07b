"""Parts that change how images look, further than jitter does. Images are in 0..1; parts run by ``order``."""

from dataclasses import dataclass
from typing import ClassVar

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import Tensor

from .augment import DomainPart, chance

_HIDDEN_CHANNELS = 4


def _signed(images: Tensor, channels: int = 1) -> Tensor:
    """From -1 to 1, for each image."""
    return 2 * torch.rand(len(images), channels, 1, 1, device=images.device) - 1


def _standardised(images: Tensor, floor: float) -> Tensor:
    return images / (images.std((1, 2, 3), keepdim=True) + floor)


@MODELS.register_module()
@dataclass
class ReverseContrast(DomainPart):
    """Turn some images into their negatives."""

    probability: float = 0.5
    order: ClassVar[float] = -2

    def change(self, images: Tensor) -> Tensor:
        return torch.where(chance(images, self.probability), 1 - images, images)


@MODELS.register_module()
@dataclass
class RandomNetworkStyle(DomainPart):
    """Blend some images with their own output from a new random network (GIN; Ouyang et al., 2022).

    Shapes stay, while colours and textures change in ways that no list of jitters foresees.
    """

    probability: float = 0.3
    order: ClassVar[float] = -1

    def change(self, images: Tensor) -> Tensor:
        bands = images.shape[1]
        mean, spread = images.mean((1, 2, 3), keepdim=True), images.std((1, 2, 3), keepdim=True)
        plain = maps = _standardised(images - mean, 1e-3)
        for layer, width in enumerate((_HIDDEN_CHANNELS, _HIDDEN_CHANNELS, bands)):
            maps = _random_layer(F.leaky_relu(maps, 0.1) if layer else maps, width)
        share = (_signed(images) + 1) / 2
        blend = torch.lerp(plain, _standardised(maps - maps.mean((2, 3), keepdim=True), 1e-4), share)
        level = torch.lerp(mean, 0.5 + 0.3 * _signed(images) + 0.1 * _signed(images, bands), share)
        styled = (_standardised(blend, 1e-4) * spread + level).clamp(0, 1)
        return torch.where(chance(images, self.probability), styled, images)


def _random_layer(maps: Tensor, width: int) -> Tensor:
    """Each image gets its own kernels: 1x1 ones, which recolour, or one time in three 3x3 ones, which retexture."""
    count, channels = maps.shape[:2]
    kernels = torch.randn(count, width, channels, 3, 3, device=maps.device) / channels**0.5
    centres = F.pad(kernels[..., 1:2, 1:2], [1] * 4)
    kernels = torch.where(chance(maps, 1 / 3)[..., None], kernels / 3, centres)
    padded = F.pad(maps, [1] * 4, mode='replicate').flatten(0, 1)[None]
    biases = torch.randn(count * width, device=maps.device) / 2
    return F.conv2d(padded, kernels.flatten(0, 1), biases, groups=count)[0].unflatten(0, (count, width))


@MODELS.register_module()
@dataclass
class BlurAndNoise(DomainPart):
    """Blur or sharpen half of the images, and add noise to half, as another lens and sensor would.

    It serves the target too: a network learns little from its own labels on an unchanged image.
    """

    strength: float = 1.0
    order: ClassVar[float] = 2.5

    def change(self, images: Tensor) -> Tensor:
        blurred = F.avg_pool2d(F.pad(images, [1] * 4, mode='replicate'), 3, 1)
        images = torch.lerp(images, blurred, self.strength * _signed(images) * chance(images, 0.5))
        spread = self.strength / 4 * images.std((2, 3), keepdim=True) * _signed(images) * chance(images, 0.5)
        return (images + spread * torch.randn_like(images)).clamp(0, 1)
