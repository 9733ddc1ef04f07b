"""DAFormer (Hoyer, Dai and Van Gool, CVPR 2022): its decoder, rare class sampling and thing-class feature distance."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
import torch.nn.functional as F
from mmcv.cnn import ConvModule
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.models.decode_heads.sep_aspp_head import DepthwiseSeparableASPPModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ...models import Needs, Step
from ...models.terms import NetworkTerm
from ..sampling import RareClassSampler


@MODELS.register_module()
class DAFormerHead(BaseDecodeHead):
    """Embeds every level, stacks them at the finest, and fuses them by separable atrous convolutions."""

    def __init__(self, dilations: Sequence[int] = (1, 6, 12, 18), **kwargs: Any) -> None:
        super().__init__(input_transform='multiple_select', **kwargs)
        layers = {'conv_cfg': self.conv_cfg, 'norm_cfg': self.norm_cfg, 'act_cfg': self.act_cfg}
        self.embeddings = nn.ModuleList(nn.Conv2d(width, self.channels, 1) for width in self.in_channels)
        stacked = len(self.in_channels) * self.channels
        self.context = DepthwiseSeparableASPPModule(
            dilations=dilations, in_channels=stacked, channels=self.channels, **layers
        )
        self.fusion = ConvModule(len(dilations) * self.channels, self.channels, 1, **layers)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        levels = self._transform_inputs(inputs)
        embedded = [
            F.interpolate(embed(level), levels[0].shape[2:], mode='bilinear', align_corners=self.align_corners)
            for embed, level in zip(self.embeddings, levels, strict=True)
        ]
        return self.cls_seg(self.fusion(torch.cat(self.context(torch.cat(embedded, dim=1)), dim=1)))


@MODELS.register_module()
@dataclass
class TemperedClassSampler(RareClassSampler):
    """Draws a class in proportion to ``exp((1 - share) / temperature)``, then any image that shows it."""

    probability: float = 1.0
    temperature: float = 0.01

    def fit(self, pixels: np.ndarray) -> None:
        shares = np.where(pixels.any(0), pixels.sum(0) / pixels.sum(), np.inf)
        weights = np.exp((shares.min() - shares) / self.temperature)
        self._classes, self._images = weights / weights.sum(), (pixels > 0).astype(float)


@MODELS.register_module('thing_features')
class ThingFeatureDistance(NetworkTerm):
    """The distance of the backbone's last features from their ImageNet values, on cells that a thing class fills.

    Args:
        classes: The indices of the thing classes; by default all.
        ratio: The share of a cell that one of them must fill.
    """

    needs = Needs(initial_backbone=True)

    def __init__(self, classes: Sequence[int] | None = None, ratio: float = 0.75) -> None:
        self.classes, self.ratio = classes, ratio

    def __call__(self, step: Step) -> Tensor:
        source = step.source
        features, original = source.encoded[-1], self.model.pretrained_loss.original(source.images)[-1]
        classes = range(self.model.num_classes) if self.classes is None else self.classes
        things = torch.stack([source.labels == index for index in classes], dim=1).float()
        counted = F.adaptive_avg_pool2d(things, (features.shape[2], features.shape[3])).amax(1) > self.ratio
        distances = torch.linalg.vector_norm(features.float() - original.float(), dim=1)
        return (distances * counted).sum() / counted.sum().clamp(min=1)
