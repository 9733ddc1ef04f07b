"""DINOv2 for what a thing is, beside a few convolutions for where it ends."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from mmcv.cnn import ConvModule
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..records import Settings
from .dino import DINOv2

CONTEXT_STRIDE = 8


@dataclass(frozen=True)
class KeptCells:
    """The encoder's cells under a training crop, from a pass over its whole image."""

    features: Tensor  # (1, D, h, w)
    places: Tensor  # (1, H / 8, W / 8, 2): where in them each cell of the crop lies, as ``grid_sample`` takes it


@MODELS.register_module()
class DetailedDINOv2(BaseModule):
    """Maps at strides 2 and 4 from convolutions on all bands, and at stride 8 from DINOv2 on the first three.

    Args:
        encoder: The arguments of :class:`DINOv2`.
        widths: The channels of the three maps.
        dropout: The share of DINOv2's channels that training drops, so that no few of them decide.
    """

    grid_stride = CONTEXT_STRIDE

    def __init__(
        self,
        encoder: Settings | None = None,
        in_channels: int = 3,
        widths: Sequence[int] = (12, 24, 64),
        dropout: float = 0.2,
        norm_cfg: Settings | None = None,
        init_cfg: Any = None,
    ) -> None:
        super().__init__(init_cfg)
        layers = {'padding': 1, 'norm_cfg': dict(norm_cfg or {'type': 'BN'})}
        fine, coarse, context = widths
        self.encoder = DINOv2(**(encoder or {}))
        # Even kernels keep each cell's centre where bilinear enlargement expects it.
        self.fine = ConvModule(in_channels, fine, 4, 2, **layers)
        self.coarse = ConvModule(fine, coarse, 4, 2, **layers)
        self.dropout, self.project = nn.Dropout2d(dropout), nn.Linear(self.encoder.channels, context)
        self.blend = ConvModule(context, context, 3, **layers)

    def _projected(self, features: Tensor) -> Tensor:
        # Dropped in the weights, which are far fewer than the features.
        kept = self.dropout(features.new_ones(features.shape[0], self.encoder.channels, 1, 1))[..., 0]
        maps = features.flatten(2).transpose(1, 2) @ (kept * self.project.weight.T) + self.project.bias
        return maps.transpose(1, 2).reshape(features.shape[0], -1, features.shape[2], features.shape[3])

    def _context(self, images: Tensor, cells: KeptCells | None) -> Tensor:
        if cells is None:
            size = [(side + CONTEXT_STRIDE - 1) // CONTEXT_STRIDE for side in images.shape[2:]]
            return F.interpolate(self._projected(self.encoder.joined(images)), size, mode='bilinear')
        maps = self._projected(cells.features.to(images)).float()
        return F.grid_sample(maps, cells.places.to(maps), padding_mode='border', align_corners=False)

    def forward(self, images: Tensor, kept: Sequence[KeptCells | None] | None = None) -> tuple[Tensor, ...]:
        """``kept`` stands in for the encoder. Only linear steps come before the cells are resampled, so the rest of
        the network sees them as it sees a whole image's."""
        if kept is None or not any(kept):
            context = self._context(images, None)
        else:
            context = torch.cat([self._context(*pair) for pair in zip(images.split(1), kept, strict=True)])
        fine = self.fine(images)
        return fine, self.coarse(fine), context.relu() + self.blend(context)
