"""What the segmentor optimises in one phase."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

ANCHOR_TERMS = ('source_dis', 'target_dis', 'target_ce', 'target_ce_prob', 'target_dis_prob')
TERMS = ('source_ce', 'adversarial', 'pretrained', *ANCHOR_TERMS)
FREEZE_BN = ('all', 'backbone', 'none')


@dataclass(frozen=True)
class Objective:
    """
    Args:
        losses: The weight of each term in use, by its name in ``TERMS``.
        freeze_bn: Which BatchNorm layers keep their statistics and their affine parameters.
        augment: Configs of the parts that change each batch, by any name.
        teacher: The config of a part that labels target images online, in place of stored labels.
    """

    losses: Mapping[str, float] = field(default_factory=lambda: {'source_ce': 1.0})
    freeze_bn: str = 'none'
    augment: Mapping[str, Mapping[str, Any]] = field(default_factory=dict)
    teacher: Mapping[str, Any] | None = None

    @property
    def trains_on_target(self) -> bool:
        return any(term.startswith(('target', 'adversarial')) for term in self.losses)
