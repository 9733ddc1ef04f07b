"""An ``EncoderDecoder`` that trains on source and target images together."""

import copy
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch
from mmengine.structures import PixelData
from mmseg.models import EncoderDecoder
from mmseg.models.decode_heads.cascade_decode_head import BaseCascadeDecodeHead
from mmseg.models.utils import resize
from mmseg.registry import MODELS
from mmseg.structures import SegDataSample
from torch import Tensor, nn
from torch.nn.modules.batchnorm import _BatchNorm

from .. import equations
from ..equations import IGNORE
from ..errors import CAGError
from ..storage.checkpoints import INPUT_KEYS
from .batch import DomainBatch
from .folding import fold_batch_norms
from .losses import ClassWeighting
from .objective import Objective


@MODELS.register_module()
class CAGSegmentor(EncoderDecoder):
    """Until :meth:`begin_phase` is called, and in its state dict between phases, a plain ``EncoderDecoder``.

    Args:
        distance_loss: The loss behind the ``*_dis`` terms.
        discriminator: The network behind the ``adversarial`` term.
        pretrained_loss: The loss behind the ``pretrained`` term.
        channels_last: Train in the NHWC memory layout. Exact up to rounding.
        fold_bn: Fold frozen BatchNorm into its convolution while training. Exact up to rounding.
    """

    def __init__(
        self,
        backbone: Mapping[str, Any],
        decode_head: Mapping[str, Any],
        distance_loss: Mapping[str, Any] | None = None,
        discriminator: Mapping[str, Any] | None = None,
        pretrained_loss: Mapping[str, Any] | None = None,
        channels_last: bool = True,
        fold_bn: bool = True,
        **kwargs: Any,
    ) -> None:
        if isinstance(decode_head, Sequence):
            raise CAGError('model.decode_head is a list. A cascade has no single feature map to anchor; give one head.')
        super().__init__(backbone=backbone, decode_head=decode_head, **kwargs)
        _check_head(self.decode_head)
        self.distance_loss = MODELS.build({'type': 'AnchorDistanceLoss', **(distance_loss or {})})
        self.discriminator_cfg = {'type': 'DomainDiscriminator', **(discriminator or {})}
        self.pretrained_loss = MODELS.build({'type': 'PretrainedFeatureLoss', **(pretrained_loss or {})})
        self.channels_last, self.fold_bn = channels_last, fold_bn
        self.objective: Objective | None = None
        self.phase_modules: Any = nn.ModuleDict()
        self.augmentations: list[Any] = []
        self._frozen_parameters: list[nn.Parameter] = []
        self.register_buffer('anchors', torch.zeros(self.num_classes, self.decode_head.conv_seg.in_channels), False)
        self.register_buffer('anchor_present', torch.zeros(self.num_classes, dtype=torch.bool), False)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *args: Any, **kwargs: Any) -> None:
        for key in INPUT_KEYS:
            if prefix + key in state_dict:
                # As persistent buffers they are loaded, and saved with whatever is trained from here.
                self.data_preprocessor.register_buffer(key.split('.')[1], self.get_buffer(key))
        super()._load_from_state_dict(state_dict, prefix, *args, **kwargs)

    def begin_phase(self, objective: Objective) -> None:
        """Build what ``objective`` needs beside the network, and freeze what it does not train."""
        self.end_phase()
        self.use_fast_paths()
        modules = {}
        if 'adversarial' in objective.losses:
            sizes = {'feature_channels': self.anchors.shape[1], 'num_classes': self.num_classes}
            modules['discriminator'] = MODELS.build({**self.discriminator_cfg, **sizes})
        if objective.teacher is not None:
            modules['teacher'] = MODELS.build(dict(objective.teacher))
            modules['teacher'].start_from(copy.deepcopy(self))
        self.phase_modules.update({name: module.to(self.anchors.device) for name, module in modules.items()})
        self.augmentations = sorted(
            (MODELS.build(dict(part)) for part in objective.augment.values()), key=lambda part: part.order
        )
        self.objective = objective
        self._frozen_parameters = [
            weight for norm in self._frozen_norms() for weight in norm.parameters() if weight.requires_grad
        ]
        self.train()

    def end_phase(self) -> None:
        for weight in self._frozen_parameters:
            weight.requires_grad_(True)
        if isinstance(self.decode_head.sampler, ClassWeighting):
            self.decode_head.sampler = self.decode_head.sampler.inner
        self.zero_grad()
        self.phase_modules.clear()
        self.objective, self.augmentations, self._frozen_parameters = None, [], []

    def after_update(self) -> None:
        """To be called after each optimiser step."""
        if 'teacher' in self.phase_modules:
            self.phase_modules['teacher'].follow(self)

    def use_fast_paths(self) -> None:
        if self.channels_last:
            self.to(memory_format=torch.channels_last)
        if self.fold_bn:
            fold_batch_norms(self)

    def weigh_classes(self, weights: Tensor) -> None:
        """Weight the source's loss by class, until the phase ends."""
        self.decode_head.sampler = ClassWeighting(weights.to(self.anchors), self.decode_head.sampler)

    def set_anchors(self, anchors: Tensor, present: Tensor) -> None:
        self.anchors.copy_(anchors)
        self.anchor_present.copy_(present)

    @property
    def needs_target(self) -> bool:
        """Whether the current phase's batches must hold target images."""
        in_losses = self.objective is not None and self.objective.trains_on_target
        return in_losses or any(part.needs_target for part in self.augmentations)

    def train(self, mode: bool = True) -> 'CAGSegmentor':
        super().train(mode)
        for norm in self._frozen_norms():
            norm.eval()
        for weight in self._frozen_parameters:
            weight.requires_grad_(False)
        return self

    def _frozen_norms(self) -> Iterator[nn.Module]:
        if self.objective is not None and self.objective.freeze_bn != 'none':
            scope = self if self.objective.freeze_bn == 'all' else self.backbone
            yield from (module for module in scope.modules() if isinstance(module, _BatchNorm))

    def features_and_logits(self, inputs: Tensor) -> tuple[Tensor, Tensor]:
        """f_D, and the classifier's output on the same grid."""
        return self._decode(self.extract_feat(self._laid_out(inputs)))[:2]

    def _laid_out(self, inputs: Tensor) -> Tensor:
        return inputs.contiguous(memory_format=torch.channels_last) if self.channels_last else inputs

    def _decode(self, levels: Sequence[Tensor]) -> tuple[Tensor, Tensor, Any]:
        """Run the head, and catch what enters and leaves its ``cls_seg``."""
        head, caught = self.decode_head, []

        def classify(features: Tensor) -> Tensor:
            caught.append((features, type(head).cls_seg(head, features)))
            return caught[-1][1]

        head.cls_seg = classify
        try:
            output = head(levels)
        finally:
            del head.cls_seg
        if len(caught) != 1:
            raise CAGError(
                f'model.decode_head calls cls_seg {len(caught)} times, so f_D is not defined. Use another head.'
            )
        return *caught[0], output

    def loss(self, inputs: Tensor, data_samples: list[SegDataSample]) -> dict[str, Tensor]:
        """The phase's weighted terms. Target samples follow the source samples and have ``domain='target'``."""
        if self.objective is None:
            return super().loss(inputs, data_samples)
        weights = self.objective.losses
        batch = _split_domains(inputs, data_samples)
        count = len(batch.source)
        if self.objective.teacher is not None:
            teacher = self.phase_modules['teacher']
            batch.target_labels = teacher.label(batch)
            self.set_anchors(teacher.anchors, self.anchor_present)
        batch = self._augment(batch)
        # A part may have needed target images that no loss looks at.
        both = self.objective.trains_on_target
        images = self._laid_out(torch.cat([batch.source, batch.target]) if both else batch.source)

        encoded = self.backbone(images)
        levels = self.neck(encoded) if self.with_neck else encoded
        features, logits, output = self._decode(levels)

        samples = [SegDataSample(gt_sem_seg=PixelData(data=labels[None])) for labels in batch.source_labels]
        supervised = self.decode_head.loss_by_feat(_first(output, count), samples)
        logged = {'acc_seg': supervised['acc_seg']} if 'acc_seg' in supervised else {}
        terms = {'source_ce': sum(value for name, value in supervised.items() if 'loss' in name)}
        if self.with_auxiliary_head:
            logged.update(self._auxiliary_head_forward_train(_first(levels, count), samples))
        if 'adversarial' in weights:
            terms['adversarial'], logged['loss_discriminator'] = self.phase_modules['discriminator'](
                features, logits, count
            )
        if 'pretrained' in weights:
            terms['pretrained'] = self.pretrained_loss(images[:count], _first(encoded, count))
        terms.update(self._anchor_terms(features, logits, batch, weights))
        return {**{f'loss_{name}': weight * terms[name] for name, weight in weights.items()}, **logged}

    def _anchor_terms(
        self, features: Tensor, logits: Tensor, batch: DomainBatch, wanted: Mapping[str, float]
    ) -> dict[str, Tensor]:
        count = len(batch.source)
        # One split costs one copy in the backward pass; each slice would cost a full-size one.
        source, target = features.split([count, len(features) - count])
        by_anchor, by_probability = batch.target_labels.unbind(1)
        pulls = {
            'source_dis': (source, batch.source_labels),
            'target_dis': (target, by_anchor),
            'target_dis_prob': (target, by_probability),
        }
        terms = {
            name: self.distance_loss(*pull, self.anchors, self.anchor_present)
            for name, pull in pulls.items()
            if name in wanted
        }
        if 'target_ce' in wanted or 'target_ce_prob' in wanted:
            full = resize(
                logits[count:].float().contiguous(), by_anchor.shape[1:], None, 'bilinear', self.align_corners, False
            )
            log_probabilities = full.log_softmax(1)
            for name, labels in (('target_ce', by_anchor), ('target_ce_prob', by_probability)):
                if name in wanted:
                    terms[name] = equations.cross_entropy(log_probabilities, labels)
        return terms

    @torch.no_grad()
    def _augment(self, batch: DomainBatch) -> DomainBatch:
        """Run the parts on images scaled to 0..1."""
        if not self.augmentations:
            return batch
        mean, std = getattr(self.data_preprocessor, 'mean', 0.0), getattr(self.data_preprocessor, 'std', 1.0)
        with torch.autocast(batch.source.device.type, enabled=False):
            batch.source, batch.target = ((images * std + mean) / 255 for images in (batch.source, batch.target))
            for part in self.augmentations:
                part(batch)
            batch.source, batch.target = ((images * 255 - mean) / std for images in (batch.source, batch.target))
        return batch


def _check_head(head: nn.Module) -> None:
    if isinstance(head, BaseCascadeDecodeHead):
        reason = 'refines the output of another head'
    elif not isinstance(getattr(head, 'conv_seg', None), nn.Conv2d):
        reason = 'has no last convolution (conv_seg), whose input is the feature that anchors are made of'
    elif type(head).__name__ == 'PIDHead':
        reason = 'needs edge labels, which the target does not have'
    elif head.out_channels != head.num_classes or head.num_classes == 1:
        reason = 'needs one output channel for each of at least two classes (out_channels = num_classes)'
    elif head.ignore_index != IGNORE:
        reason = f'needs ignore_index={IGNORE}'
    else:
        return
    raise CAGError(
        f'model.decode_head cannot be adapted: {type(head).__name__} {reason}. Change it, or use another head.'
    )


def _first(output: Any, count: int) -> Any:
    """The first ``count`` images' part of a tensor, or of each in a sequence."""
    return output[:count] if isinstance(output, Tensor) else tuple(_first(part, count) for part in output)


def _split_domains(inputs: Tensor, samples: Sequence[SegDataSample]) -> DomainBatch:
    count = sum(sample.get('domain') != 'target' for sample in samples)
    maps = [sample.gt_sem_seg.data for sample in samples]
    height, width = inputs.shape[-2:]
    valid = torch.ones(len(inputs), height, width, dtype=torch.bool, device=inputs.device)
    for mask, sample in zip(valid, samples, strict=True):
        _, right, _, bottom = sample.get('padding_size', (0, 0, 0, 0))
        mask[height - bottom :] = False
        mask[:, width - right :] = False
    target_labels = torch.stack(maps[count:]) if maps[count:] else maps[0].new_empty(0, 2, height, width)
    return DomainBatch(
        inputs[:count], torch.cat(maps[:count]), inputs[count:], target_labels, valid[:count], valid[count:]
    )
