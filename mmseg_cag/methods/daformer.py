"""DAFormer (Hoyer, Dai and Van Gool, CVPR 2022): its decoder, rare class sampling and thing-class feature distance."""

import re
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

from ..errors import CAGError
from ..models import Needs, Step
from ..models.terms import NetworkTerm
from ..parts.sampling import RareClassSampler
from ..records import Stored
from ..storage.checkpoints import MatchesCheckpoint
from ..storage.migration import centred
from .cag.segmentor import CAGSegmentor

# The last words of class names that stand for regions and not for objects. On Cityscapes they leave DAFormer's list.
_STUFF = frozenset(
    'agricultural agriculture background barren building ceiling clutter curb farmland fence field floor forest grass '
    'ground land lane marking mountain other pavement pole rail road sand sea sidewalk sky snow soil stroma surface '
    'terrain tissue track tree unlabeled unlabelled vegetation void wall water woodland'.split()
)


def is_stuff(name: str) -> bool:
    words = re.findall('[a-z]+', name.lower())
    return bool(words) and not _STUFF.isdisjoint((words[-1], words[-1].removesuffix('s')))


@MODELS.register_module()
class DAFormerHead(MatchesCheckpoint, BaseDecodeHead):
    """Embeds every level, stacks them at the finest, and fuses them by separable atrous convolutions and a 3x3.

    Without ``dilations`` a 1x1 alone fuses them, as in HRDA's scale attention.
    """

    def __init__(self, dilations: Sequence[int] = (1, 6, 12, 18), **kwargs: Any) -> None:
        super().__init__(input_transform='multiple_select', **kwargs)
        layers = {'conv_cfg': self.conv_cfg, 'norm_cfg': self.norm_cfg, 'act_cfg': self.act_cfg}
        self.embeddings = nn.ModuleList(nn.Conv2d(width, self.channels, 1) for width in self.in_channels)
        stacked = len(self.in_channels) * self.channels
        self.context = DepthwiseSeparableASPPModule(
            dilations=dilations, in_channels=stacked, channels=self.channels, **layers
        )
        width, size = (len(dilations) * self.channels, 3) if dilations else (stacked, 1)
        self.fusion = ConvModule(width, self.channels, size, padding=size // 2, **layers)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        maps = self._stacked(self._transform_inputs(inputs))
        if self.context:
            maps = torch.cat(self.context(maps), dim=1)
        return self.cls_seg(self.fusion(maps))

    def _stacked(self, levels: Sequence[Tensor]) -> Tensor:
        # MiT's maps have their channels last, and the atrous convolutions' gradients would take half as long again.
        finest, *others = (embed(level.contiguous()) for embed, level in zip(self.embeddings, levels, strict=True))
        form = {'size': finest.shape[2:], 'mode': 'bilinear', 'align_corners': self.align_corners}
        return torch.cat([finest, *(F.interpolate(maps, **form) for maps in others)], dim=1)

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        """Earlier releases stored a 1x1 in the place of the 3x3."""
        if (key := f'{prefix}fusion.conv.weight') in state:
            state[key] = centred(state[key], self.fusion.conv.weight)


@MODELS.register_module()
@dataclass
class TemperedClassSampler(RareClassSampler):
    """Draws a class in proportion to ``exp((1 - share) / temperature)``, then any image that shows it.

    Args:
        min_pixels, min_share: An image counts only where the class has more pixels than this, and more than this share
            of the labelled ones. A class that has so many in no image is drawn from all that show it.
    """

    probability: float = 1.0
    temperature: float = 0.01
    min_pixels: int = 0
    min_share: float = 0.0

    def fit(self, pixels: np.ndarray) -> None:
        shares = np.where(pixels.any(0), pixels.sum(0) / pixels.sum(), np.inf)
        weights = np.exp((shares.min() - shares) / self.temperature)
        enough = pixels > np.maximum(self.min_pixels, self.min_share * pixels.sum(1, keepdims=True))
        self._classes, self._images = weights / weights.sum(), np.where(enough.any(0), enough, pixels > 0).astype(float)


@MODELS.register_module('thing_features')
class ThingFeatureDistance(NetworkTerm):
    """The distance of the backbone's last features from their ImageNet values, on cells that a thing class fills.

    Args:
        classes: The thing classes, by index or name; by default all. ``'things'`` takes every class whose name is not
            that of a region without instances, such as road, sky or water; or all, if that leaves none.
        ratio: The share of a cell that one of them must fill.
    """

    needs = Needs(initial_backbone=True)

    def __init__(self, classes: Sequence[int | str] | None = None, ratio: float = 0.75) -> None:
        self.classes, self.ratio = classes, ratio

    def begin(self, model: CAGSegmentor) -> None:
        super().begin(model)
        names, count = list(model.class_names), model.num_classes
        given = ([name for name in names if not is_stuff(name)] or None) if self.classes == 'things' else self.classes
        given = range(count) if given is None else [given] if isinstance(given, str) else given
        if strangers := [entry for entry in given if entry not in names and entry not in range(count)]:
            raise CAGError(
                f'thing_features.classes names {strangers}, but the model has the {count} classes {names}. List its '
                "thing classes by name or index, or give 'things' to find them by their names."
            )
        if not given:
            raise CAGError('thing_features.classes is empty. List some classes, or set its weight to 0.')
        self.indices = [names.index(entry) if isinstance(entry, str) else entry for entry in given]

    def __call__(self, step: Step) -> Tensor:
        source = step.source
        features, original = source.encoded[-1], self.model.pretrained_loss.original(source.backbone_input)[-1]
        things = torch.stack([source.labels == index for index in self.indices], dim=1).float()
        counted = F.adaptive_avg_pool2d(things, (features.shape[2], features.shape[3])).amax(1) >= self.ratio
        distances = torch.linalg.vector_norm(features.float() - original.float(), dim=1)
        return (distances * counted).sum() / counted.sum().clamp(min=1)
