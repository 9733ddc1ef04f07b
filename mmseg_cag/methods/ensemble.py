"""Several unlike networks that learn from the same batches, and label the target together."""

import dataclasses
import math
from collections.abc import Mapping, Sequence
from typing import Any

import torch
from mmseg.registry import MODELS
from torch import Tensor

from ..equations.ensemble import fuse, on_one_grid, with_first_weight
from ..errors import CAGError
from ..models.batch import DomainBatch
from ..models.decoding import in_head_form
from ..models.network import MAIN
from ..models.objective import Objective, build_term
from ..networks.encoder import IMAGENET, Normalisation, encoders_in
from ..records import Settings, Stored, kind_of
from .cag.segmentor import CAGSegmentor

MEMBER_KEYS = ('partner', 'members')  # the keys of a model's config that add members
_SHARED_KEYS = ('distance_loss', 'channels_last', 'fold_bn')
_BUFFERS = ('trust', 'taught')
_ALONE, _TOGETHER = ('first', 'own'), ('all', 'both')


@MODELS.register_module(['EnsembleSegmentor', 'PairedSegmentor'])
class EnsembleSegmentor(CAGSegmentor):
    """A ``CAGSegmentor`` with further networks, which make other mistakes than it does.

    Each member has its own losses. Their logits are averaged under :attr:`member_weights`, and their features are
    concatenated. A stage's pseudo-labels come from all of them, which is how they teach each other. The first member
    keeps the keys of a single network, in the config and in the state dict.

    Args:
        members: By name, the ``backbone`` and ``decode_head`` of each further network. Its input is normalised as its
            ``data_preprocessor`` says, or else as its encoder says, or else as for ImageNet.
        partner: A member called ``partner``. ``init`` writes its second network so, with the type ``PairedSegmentor``.
        predicts: ``all`` (or ``both``); or ``first`` (or ``own``), to predict with the first network alone.
    """

    # Checkpoints have these two under these names.
    trust: Tensor  # the weights of the added members; the first network has the rest of 1
    taught: Tensor  # whether the members have trained on joint labels, after which their agreement proves little

    def __init__(
        self,
        members: Mapping[str, Settings | None] | None = None,
        partner: Settings | None = None,
        predicts: str = 'all',
        **kwargs: Any,
    ) -> None:
        if predicts not in (*_ALONE, *_TOGETHER):
            raise CAGError(f"model.predicts is {predicts!r}. Use 'all' or 'first'; or, for a pair, 'both' or 'own'.")
        super().__init__(**kwargs)
        added = member_settings({'partner': partner, 'members': members})
        self.predicts, self._names = predicts, list(added)
        if not self._names:
            raise CAGError("model.members is empty. Add a member, or set model.type='CAGSegmentor'.")
        shared = {key: kwargs[key] for key in _SHARED_KEYS if key in kwargs}
        for name, settings in added.items():
            if not name.isidentifier() or name in (MAIN, 'final', *_BUFFERS) or hasattr(self, name):
                raise CAGError(f'model.members.{name} cannot have that name. Give it another, of letters and digits.')
            head = {**settings['decode_head'], 'num_classes': self.num_classes}
            member = CAGSegmentor(**{**shared, **settings, 'decode_head': head})
            if (normalisation := _normalisation(member)) is not None:
                member.register_buffer('normalisation', normalisation)
            self.add_module(name, member)
        self.register_buffer('trust', torch.full([len(self._names)], 1 / len(self.members)).squeeze())
        self.register_buffer('taught', torch.tensor(False))
        self.anchors = torch.cat([member.anchors for member in self.members.values()], dim=1)

    @property
    def added_members(self) -> dict[str, CAGSegmentor]:
        """All members but the first."""
        return {name: getattr(self, name) for name in self._names}

    @property
    def members(self) -> dict[str, CAGSegmentor]:
        return {MAIN: self, **self.added_members}

    @property
    def member_weights(self) -> Tensor:
        return with_first_weight(self.trust)

    @property
    def trained_jointly(self) -> bool:
        return bool(self.taught)

    def set_member_weights(self, weights: Tensor) -> None:
        self.trust.copy_(weights[1:].reshape(self.trust.shape))

    @property
    def predicting_members(self) -> list[str]:
        return [MAIN] if self.predicts in _ALONE else list(self.members)

    def is_ensemble_key(self, key: str) -> bool:
        return key.partition('.')[0] in (*self._names, *_BUFFERS)

    def predicting_keys(self) -> list[str]:
        return [key for key in super().predicting_keys() if self.predicts in _TOGETHER or not self.is_ensemble_key(key)]

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        """A member that was stored without a normalisation was trained under ImageNet's, and keeps it."""
        super().match_checkpoint(state, prefix)
        for name, member in self.added_members.items():
            stored = any(key.startswith(f'{prefix}{name}.') for key in state)
            if (normalisation := state.get(f'{prefix}{name}.normalisation')) is not None:
                member.register_buffer('normalisation', normalisation.to(self.anchors, copy=True))
            elif stored and hasattr(member, 'normalisation'):
                del member.normalisation

    def member_input(self, name: str, images: Tensor) -> Tensor:
        """``images``, which are normalised for the first network, as the member ``name`` takes them."""
        if name == MAIN:
            return images
        mean, std = self.input_scaling()
        levels, is_colour = (images * std + mean) / 255, int(images.shape[1]) == 3
        if is_colour and not getattr(self.data_preprocessor, 'channel_conversion', False):
            levels = levels.flip(1)
        if (stored := getattr(self.members[name], 'normalisation', None)) is None:
            return IMAGENET(levels)
        member_mean, member_std, order = stored.tolist()
        return Normalisation(member_mean, member_std)(levels.flip(1) if is_colour and order[0] else levels)

    def _member_outputs(self, name: str, inputs: Tensor) -> tuple[Tensor, Tensor]:
        return CAGSegmentor.features_and_logits(self.members[name], self.member_input(name, inputs))

    def outputs_of(self, members: Sequence[str], inputs: Tensor) -> tuple[Tensor, Tensor]:
        outputs = [self._member_outputs(name, inputs) for name in members]
        if len(outputs) == 1:
            return outputs[0]
        features, logits = (on_one_grid(maps, self.align_corners) for maps in zip(*outputs, strict=True))
        weights = self.member_weights
        if list(members) != list(self.members):
            weights = weights[[list(self.members).index(name) for name in members]]
            weights = weights / weights.sum()
        return torch.cat(features, dim=1), fuse(logits, weights)

    def features_and_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """Of all members, whichever of them predict."""
        return self.outputs_of(list(self.members), inputs)

    def _fused_with_members(self, logits: Tensor, inputs: Tensor) -> Tensor:
        others = [self._member_outputs(name, inputs)[1] for name in self.predicting_members[1:]]
        _, *others = on_one_grid([logits, *others], self.align_corners)
        others = [in_head_form(self.heads[-1], maps) for maps in others]
        return fuse([logits, *others], self.member_weights)

    def stride(self, bands: int = 3) -> int:
        return math.lcm(super().stride(bands), *(member.stride(bands) for member in self.added_members.values()))

    def set_anchors(self, anchors: Tensor, present: Tensor) -> None:
        super().set_anchors(anchors, present)
        _, *parts = anchors.split([member.feature_channels for member in self.members.values()], dim=1)
        for member, part in zip(self.added_members.values(), parts, strict=True):
            member.set_anchors(part, present)

    def begin_phase(self, objective: Objective) -> None:
        super().begin_phase(objective)
        if objective.partner_only:
            weights = (weight for part in self._network_parts() for weight in part.parameters())
            self._frozen_parameters += [weight for weight in weights if weight.requires_grad]
            self.train()
        losses = {name: term for name, term in objective.losses.items() if _suits_added_members(name, term)}
        # An added member's backbone may hold new BatchNorm layers, which have no statistics to freeze.
        frozen = 'pretrained' if objective.freeze_bn == 'backbone' else objective.freeze_bn
        for member in self.added_members.values():
            member.begin_phase(
                dataclasses.replace(objective, losses=losses, freeze_bn=frozen, augment={}, teacher=None)
            )

    def end_phase(self) -> None:
        super().end_phase()
        for member in self.added_members.values():
            member.end_phase()

    def _network_parts(self) -> list[torch.nn.Module]:
        return [part for part in super()._network_parts() if part not in self.added_members.values()]

    def weigh_classes(self, weights: Tensor) -> None:
        super().weigh_classes(weights)
        for member in self.added_members.values():
            member.weigh_classes(weights)

    def batch_losses(self, batch: DomainBatch, clean: DomainBatch) -> dict[str, Tensor]:
        assert self.objective is not None
        if self.objective.needs.labels:
            self.taught.fill_(True)
        losses = {}
        if not self.objective.partner_only:
            losses = super().batch_losses(batch.for_member(MAIN), clean.for_member(MAIN))
        for name, member in self.added_members.items():
            given = batch.for_member(name)
            given.source, given.target = self.member_input(name, given.source), self.member_input(name, given.target)
            found = member.batch_losses(given, clean.for_member(name))
            losses |= {f'{name}.{term}': value for term, value in found.items()}
        return losses


PairedSegmentor = EnsembleSegmentor


def member_settings(model: Settings) -> dict[str, Settings]:
    """The config of each added member in a model's config, by name. ``None`` removes an inherited member."""
    found = {'partner': model.get('partner'), **(model.get('members') or {})}
    return {name: settings for name, settings in found.items() if settings is not None}


def inference_settings(settings: Settings) -> Settings:
    """A model's config, without the members that only help to make pseudo-labels."""
    # A subclass stays whole, since it may predict in its own way.
    if settings.get('predicts') not in _ALONE or MODELS.get(kind_of(settings)) is not EnsembleSegmentor:
        return settings
    kept = {key: value for key, value in settings.items() if key not in (*MEMBER_KEYS, 'predicts')}
    return type(settings)({**kept, 'type': CAGSegmentor.__name__})  # type: ignore[call-arg]


def first_network_state(state: Mapping[str, Tensor], model: Settings) -> dict[str, Tensor]:
    """The state dict of the ensemble with the config ``model``, without its added members."""
    dropped = (*member_settings(model), *_BUFFERS)
    return {key: value for key, value in state.items() if key.partition('.')[0] not in dropped}


def _normalisation(member: CAGSegmentor) -> Tensor | None:
    """Rows of the mean, the deviation, and 1 where the member takes BGR. None stands for ImageNet's, on RGB."""
    if (mean := getattr(member.data_preprocessor, 'mean', None)) is not None:
        mean, std = mean.flatten() / 255, member.data_preprocessor.std.flatten() / 255
        return torch.stack([mean, std, torch.full_like(mean, not member.data_preprocessor.channel_conversion)])
    stated = next((encoder.normalisation for encoder in encoders_in(member.backbone).values()), IMAGENET)
    return None if stated == IMAGENET else torch.tensor([stated.mean, stated.std, [0] * len(stated.mean)])


def _suits_added_members(name: str, settings: Any) -> bool:
    """False for a term that has weights, or that compares with another copy of the first network."""
    term = build_term(name, settings)
    has_weights = isinstance(term, torch.nn.Module) or getattr(term, 'has_weights', False)
    return not (has_weights or term.needs.teacher or term.needs.initial_backbone)
