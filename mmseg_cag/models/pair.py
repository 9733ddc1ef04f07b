"""Two unlike networks that learn from the same batches, and label the target together."""

import contextlib
import dataclasses
import math
from collections.abc import Iterator
from typing import Any

import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor

from ..errors import CAGError
from ..networks.detailed_dino import DetailedDINOv2
from ..networks.dino import DINOv2, normalised
from ..records import NewSettings, Settings
from .batch import DomainBatch
from .objective import Objective, build_term
from .segmentor import CAGSegmentor


@MODELS.register_module()
class PairedSegmentor(CAGSegmentor):
    """A ``CAGSegmentor`` with a ``partner``, whose mistakes are not its own.

    Each has its own losses, so neither leans on the other. Their logits are averaged, with the weight ``trust`` on
    the partner's, and their features are joined. A stage's labels come from both, which is how they teach each other.

    Args:
        partner: The ``backbone`` and ``decode_head`` of the second network. It gets RGB, normalised as for ImageNet.
        predicts: ``both``, or ``own`` to hand back the first network alone, which the partner has then only taught.
    """

    trust: Tensor
    taught: Tensor  # whether the two have trained on each other's labels, after which their agreement proves little

    def __init__(self, partner: Settings, predicts: str = 'both', **kwargs: Any) -> None:
        if predicts not in ('both', 'own'):
            raise CAGError(f"model.predicts is {predicts!r}. Use 'both' or 'own'.")
        super().__init__(**kwargs)
        shared: NewSettings = {
            key: kwargs[key] for key in ('distance_loss', 'channels_last', 'fold_bn') if key in kwargs
        }
        head = {**partner['decode_head'], 'num_classes': self.num_classes}
        self.partner = CAGSegmentor(**{**shared, **partner, 'decode_head': head})
        self.predicts, self._speaker = predicts, 'both'
        self.register_buffer('trust', torch.tensor(0.5))
        self.register_buffer('taught', torch.tensor(False))
        self.anchors = torch.cat([self.anchors, self.partner.anchors], dim=1)

    @contextlib.contextmanager
    def speaking(self, who: str | None = None) -> Iterator[None]:
        """Within it, features and logits are those of ``own``, ``partner`` or ``both``; by default, as it predicts."""
        before, self._speaker = self._speaker, who or self.predicts
        try:
            yield
        finally:
            self._speaker = before

    def for_partner(self, images: Tensor) -> Tensor:
        mean, std = self.input_scaling()
        levels = (images * std + mean) / 255
        in_order = int(images.shape[1]) != 3 or getattr(self.data_preprocessor, 'channel_conversion', False)
        return normalised(levels if in_order else levels.flip(1))

    def features_and_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        if self._speaker == 'own':
            return super().features_and_logits(inputs)
        theirs = self.partner.features_and_logits(self.for_partner(inputs))
        if self._speaker == 'partner':
            return theirs
        features, logits = super().features_and_logits(inputs)
        if torch.jit.is_tracing() or theirs[1].shape != logits.shape:
            theirs = tuple(self._resized(maps, logits) for maps in theirs)  # type: ignore[assignment]
        return torch.cat([features, theirs[0]], dim=1), logits + self.trust * (theirs[1] - logits)

    def _resized(self, maps: Tensor, like: Tensor) -> Tensor:
        return F.interpolate(maps, like.shape[2:], mode='bilinear', align_corners=self.align_corners)

    def _with_partners(self, logits: Tensor, inputs: Tensor) -> Tensor:
        if self.predicts == 'own':
            return logits
        theirs = self._resized(self.partner.features_and_logits(self.for_partner(inputs))[1], logits)
        if self.out_channels == 1:
            theirs = theirs.diff(dim=1) + torch.tensor(self.heads[-1].threshold).logit(1e-6)
        return logits + self.trust * (theirs - logits)

    def encode_decode(self, inputs: Tensor, batch_img_metas: list[NewSettings]) -> Tensor:
        return self._with_partners(super().encode_decode(inputs, batch_img_metas), inputs)

    def _forward(self, inputs: Tensor, data_samples: list[SegDataSample] | None = None) -> Tensor:
        return self._with_partners(super()._forward(inputs, data_samples), inputs)

    def stride(self, bands: int = 3) -> int:
        return math.lcm(super().stride(bands), self.partner.stride(bands))

    def set_anchors(self, anchors: Tensor, present: Tensor) -> None:
        super().set_anchors(anchors, present)
        self.partner.set_anchors(anchors[:, -self.partner.anchors.shape[1] :], present)

    def begin_phase(self, objective: Objective) -> None:
        super().begin_phase(objective)
        if objective.partner_only:
            trained = (weight for part in self._own_parts() for weight in part.parameters() if weight.requires_grad)
            self._frozen_parameters += trained
            self.train()
        losses = {name: own for name, own in objective.losses.items() if _suits_a_partner(name, own)}
        # Its BatchNorm layers are all new, those in its backbone too.
        frozen = 'all' if objective.freeze_bn == 'all' else 'none'
        self.partner.begin_phase(
            dataclasses.replace(objective, losses=losses, freeze_bn=frozen, augment={}, teacher=None)
        )

    def end_phase(self) -> None:
        super().end_phase()
        self.partner.end_phase()

    def _own_parts(self) -> list[torch.nn.Module]:
        return [part for part in super()._own_parts() if part is not self.partner]

    def weigh_classes(self, weights: Tensor) -> None:
        super().weigh_classes(weights)
        self.partner.weigh_classes(weights)

    @property
    def members(self) -> dict[str, CAGSegmentor]:
        return {'own': self, 'partner': self.partner}

    @property
    def frozen_encoder(self) -> DINOv2 | None:
        backbone = self.partner.backbone
        return backbone.encoder if isinstance(backbone, DetailedDINOv2) and not backbone.encoder.adapter_rank else None

    def predicting_keys(self) -> list[str]:
        return [key for key in super().predicting_keys() if self.predicts == 'both' or not is_of_the_pair(key)]

    def batch_losses(self, batch: DomainBatch, clean: DomainBatch) -> dict[str, Tensor]:
        assert self.objective is not None
        if self.objective.needs.labels:
            self.taught.fill_(True)
        own = {} if self.objective.partner_only else super().batch_losses(dataclasses.replace(batch, kept=None), clean)
        batch = dataclasses.replace(batch, source=self.for_partner(batch.source), target=self.for_partner(batch.target))
        theirs = self.partner.batch_losses(batch, clean)
        return {**own, **{f'partner.{name}': value for name, value in theirs.items()}}


def as_it_predicts(settings: Settings) -> Settings:
    """A model's config, without a partner that only teaches."""
    if settings.get('predicts') != 'own':
        return settings
    kept = {key: value for key, value in settings.items() if key not in ('partner', 'predicts')}
    return type(settings)({**kept, 'type': CAGSegmentor.__name__})  # type: ignore[call-arg]


def is_of_the_pair(key: str) -> bool:
    """Whether a single network's state dict lacks this entry."""
    return key.startswith('partner.') or key in ('trust', 'taught')


def _suits_a_partner(name: str, settings: Any) -> bool:
    """Not a term with weights of its own, or one that compares with another copy of the first network."""
    term = build_term(name, settings)
    has_weights = isinstance(term, torch.nn.Module) or getattr(term, 'has_weights', False)
    return not (has_weights or term.needs.teacher or term.needs.initial_backbone)
