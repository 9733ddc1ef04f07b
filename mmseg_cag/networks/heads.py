"""Decode heads that mmseg lacks: the paper's two, a thin one for fine detail, and one for a plain transformer."""

import itertools
from collections.abc import Sequence
from typing import Any

import torch
from mmcv.cnn import ConvModule
from mmseg.models.decode_heads import ASPPHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.models.utils import resize
from mmseg.registry import MODELS
from torch import Tensor, nn


@MODELS.register_module()
class DeepLabV2Head(BaseDecodeHead):
    """DeepLab v2's summed atrous branches, which end in a feature layer ahead of the classifier."""

    def __init__(self, dilations: Sequence[int] = (6, 12, 18, 24), **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.branches = nn.ModuleList(
            nn.Conv2d(self.in_channels, self.channels, 3, padding=rate, dilation=rate) for rate in dilations
        )

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.cls_seg(self._summed(inputs).relu())

    def _summed(self, inputs: Sequence[Tensor]) -> Tensor:
        maps = self._transform_inputs(inputs)
        total = self.branches[0](maps)
        for branch in self.branches[1:]:
            total = total + branch(maps)
        return total


@MODELS.register_module()
class DeepLabV2Classifier(DeepLabV2Head):
    """DeepLab v2's head as published: the summed atrous branches are the logits, and ``conv_seg`` passes them on.

    It has no feature layer, so ``channels`` and ``dropout_ratio``, which every head of mmseg takes, do not apply.
    """

    conv_seg: nn.Conv2d

    def __init__(self, **kwargs: Any) -> None:
        width = kwargs.get('out_channels') or kwargs['num_classes']
        normal = {'type': 'Normal', 'layer': 'Conv2d', 'std': 0.01}
        super().__init__(**{'init_cfg': normal, **kwargs, 'channels': width, 'dropout_ratio': 0})
        self._pass_on()

    def _pass_on(self) -> None:
        nn.init.dirac_(self.conv_seg.requires_grad_(False).weight)
        nn.init.zeros_(self.conv_seg.bias)  # type: ignore[arg-type]

    def init_weights(self) -> None:
        super().init_weights()
        self._pass_on()

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.cls_seg(self._summed(inputs))


@MODELS.register_module()
class PlainDeepLabV3PlusHead(ASPPHead):
    """The authors' released DeepLab v3+ head: plain convolutions where mmseg's are separable.

    Args:
        c1_in_channels, c1_channels: The first backbone output's width, before and after its reduction.
        inner_dropout: The rate after the ASPP and after the first 3x3. ``dropout_ratio`` follows the second.
    """

    def __init__(self, c1_in_channels: int, c1_channels: int, inner_dropout: float = 0.5, **kwargs: Any) -> None:
        super().__init__(**kwargs)

        def block(in_channels: int, out_channels: int, size: int) -> ConvModule:
            return ConvModule(
                in_channels, out_channels, size, padding=size // 2, norm_cfg=self.norm_cfg, act_cfg=self.act_cfg
            )

        self.bottleneck = block((len(self.dilations) + 1) * self.channels, self.channels, 1)
        self.c1_bottleneck = block(c1_in_channels, c1_channels, 1)
        self.refine = nn.ModuleList(
            block(width, self.channels, 3) for width in (self.channels + c1_channels, self.channels)
        )
        self.inner_dropout = nn.Dropout(inner_dropout)
        if self.dropout_ratio > 0:
            self.dropout = nn.Dropout(self.dropout_ratio)

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        deep, shallow = self._transform_inputs(inputs), self.c1_bottleneck(inputs[0])
        pooled = self.image_pool(deep).expand(-1, -1, *deep.shape[2:])
        context = self.inner_dropout(self.bottleneck(_join([*self.aspp_modules(deep), pooled])))
        context = resize(context, shallow.shape[2:], mode='bilinear', align_corners=self.align_corners, warning=False)
        hidden = self.inner_dropout(self.refine[0](_join([context, shallow])))
        return self.cls_seg(self.refine[1](hidden))


def _join(maps: Sequence[Tensor]) -> Tensor:
    """Concatenate channels in the first input's layout, which torch.cat would drop for one odd input."""
    if maps[0].is_contiguous(memory_format=torch.channels_last):
        maps = [part.contiguous(memory_format=torch.channels_last) for part in maps]
    return torch.cat(list(maps), dim=1)


@MODELS.register_module()
class DetailHead(BaseDecodeHead):
    """A thin U-Net decoder that ends on the backbone's finest map, so that thin things are seen.

    Its feature joins that map with a coarser one. The coarse half says what a region is, which is what anchors
    compare, and the fine half says where it ends.

    Args:
        widths: The decoder's channels at each input, from the finest to the coarsest.
        context_level: Which of them joins the finest in the feature.
    """

    def __init__(self, widths: Sequence[int], context_level: int = 2, dropout_ratio: float = 0, **kwargs: Any) -> None:
        kwargs.update(channels=widths[0] + widths[context_level], input_transform='multiple_select')
        super().__init__(dropout_ratio=dropout_ratio, **kwargs)
        layers = {'norm_cfg': self.norm_cfg, 'act_cfg': self.act_cfg}
        self.context_level = context_level
        self.laterals = nn.ModuleList(
            ConvModule(given, width, 1, **layers) for given, width in zip(self.in_channels, widths, strict=True)
        )
        self.reductions = nn.ModuleList(
            nn.Conv2d(coarse, fine, 1, bias=False) for fine, coarse in itertools.pairwise(widths)
        )
        self.blends = nn.ModuleList(ConvModule(width, width, 3, padding=1, **layers) for width in widths[:-1])

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        levels = self._transform_inputs(inputs)

        def enlarged(maps: Tensor, like: Tensor) -> Tensor:
            return resize(maps, like.shape[2:], mode='bilinear', align_corners=self.align_corners, warning=False)

        decoded = [self.laterals[-1](levels[-1])]
        for index in reversed(range(len(self.blends))):
            coarse = enlarged(self.reductions[index](decoded[0]), levels[index])
            decoded.insert(0, self.blends[index](self.laterals[index](levels[index]) + coarse))
        return self.cls_seg(_join([decoded[0], enlarged(decoded[self.context_level], decoded[0])]))


@MODELS.register_module()
class UpsamplingHead(BaseDecodeHead):
    """For a plain transformer: two transposed convolutions and a 3x3, as in VFM-UDA (Englert et al., 2024)."""

    def __init__(self, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        width, layers = self.channels, {'norm_cfg': self.norm_cfg, 'act_cfg': self.act_cfg}
        self.layers = nn.Sequential(
            ConvModule(self.in_channels, 2 * width, 2, 2, conv_cfg={'type': 'ConvTranspose2d'}, **layers),
            ConvModule(2 * width, width, 2, 2, conv_cfg={'type': 'ConvTranspose2d'}, **layers),
            ConvModule(width, width, 3, padding=1, **layers),
        )

    def forward(self, inputs: Sequence[Tensor]) -> Tensor:
        return self.cls_seg(self.layers(self._transform_inputs(inputs)))
