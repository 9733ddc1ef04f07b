"""Run any stock head, or cascade of heads, and catch the feature f_D on its way into the classifier."""

import math
from collections.abc import Sequence

import torch
from mmseg.models.decode_heads.cascade_decode_head import BaseCascadeDecodeHead
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from torch import Tensor, nn

from ..equations import IGNORE
from ..errors import CAGError

# What a head's forward returns: logits, or several maps that its own loss knows how to read.
HeadOutput = Tensor | Sequence['HeadOutput']

_LEAST_PRIOR = 1e-4  # of the largest; a class that starts lower would take too long to rise
_UNSUITED = {
    'PIDHead': 'needs edge labels, which the target does not have',
    'STDCHead': 'predicts boundaries, not classes, and works as an auxiliary_head only',
}


def _classifies(head: nn.Module) -> bool:
    return isinstance(getattr(head, 'conv_seg', None), nn.Conv2d)


def dense_heads(decode_head: nn.Module) -> list[BaseDecodeHead]:
    """The heads up to the one whose feature is anchored. Later ones, such as PointHead, learn from the source alone."""
    heads = list(decode_head) if isinstance(decode_head, nn.ModuleList) else [decode_head]
    while len(heads) > 1 and not _classifies(heads[-1]):
        heads.pop()
    return heads


def check_heads(decode_head: nn.Module) -> None:
    heads = dense_heads(decode_head)
    head = heads[-1]
    if isinstance(heads[0], BaseCascadeDecodeHead):
        head, reason = heads[0], 'refines the output of another head, which must come first in a list'
    elif not all(isinstance(later, BaseCascadeDecodeHead) for later in heads[1:]):
        reason = 'follows another head in a cascade, but cannot take its output'
    elif type(head).__name__ in _UNSUITED:
        reason = _UNSUITED[type(head).__name__]
    elif not _classifies(head):
        reason = 'has no last convolution (conv_seg), whose input is the feature that anchors are made of'
    elif head.ignore_index != IGNORE:
        reason = f'needs ignore_index={IGNORE}'
    else:
        return
    raise CAGError(
        f'model.decode_head cannot be adapted: {type(head).__name__} {reason}. Change it, or use another head.'
    )


def decode(heads: Sequence[BaseDecodeHead], levels: Sequence[Tensor]) -> tuple[Tensor, Tensor, list[HeadOutput]]:
    """What enters the last head's ``cls_seg``, logits with a channel for each class, and every head's output."""
    last, caught = heads[-1], []

    def classify(features: Tensor) -> Tensor:
        caught.append((features, type(last).cls_seg(last, features)))
        return caught[-1][1]

    last.cls_seg = classify
    try:
        outputs = [heads[0](levels)]
        for head in heads[1:]:
            outputs.append(head(levels, outputs[-1]))
    finally:
        del last.cls_seg
    if len(caught) != 1:
        raise CAGError(f'model.decode_head calls cls_seg {len(caught)} times, so f_D is not defined. Use another head.')
    features, logits = caught[0]
    if last.out_channels == 1:
        # The softmax of this pair passes one half exactly where the sigmoid passes the head's threshold.
        threshold = min(max(last.threshold, 1e-6), 1 - 1e-6)
        logits = torch.cat([torch.zeros_like(logits), logits - math.log(threshold / (1 - threshold))], dim=1)
    return features, logits, outputs


@torch.no_grad()
def shift_logits(head: BaseDecodeHead, offsets: Tensor) -> None:
    """Add (C,) ``offsets`` to the logits that :func:`decode` gives, through the classifier's bias."""
    if head.conv_seg.bias is not None:
        head.conv_seg.bias += (offsets.diff() if head.out_channels == 1 else offsets).to(head.conv_seg.bias)


def start_at_priors(head: BaseDecodeHead, masses: Tensor) -> None:
    """Make an untrained classifier, whose bias is still 0, predict each class in proportion to its (C,) ``masses``.

    A bias moves too slowly to get there by itself. The weights would then be spent on holding rare classes down, and
    a very rare one may never be predicted at all.
    """
    if head.conv_seg.bias is not None and not head.conv_seg.bias.any():
        shift_logits(head, (masses / masses.max()).float().clamp(min=_LEAST_PRIOR).log())


def in_head_form(head: BaseDecodeHead, logits: Tensor) -> Tensor:
    """(N, C, h, w) logits with as many channels as ``head`` gives: a binary head may have one, and a threshold."""
    return logits.diff(dim=1) + torch.tensor(head.threshold).logit(1e-6) if head.out_channels == 1 else logits


def for_each_class(head: BaseDecodeHead, logits: Tensor) -> Tensor:
    """(..., C, h, w) from ``head``'s own logits. A binary head's single channel is set against its threshold."""
    if head.out_channels > 1:
        return logits
    return torch.cat([torch.full_like(logits, float(torch.tensor(head.threshold).logit(1e-6))), logits], dim=-3)
