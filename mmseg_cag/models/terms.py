"""The loss terms. Each is registered under the name that a phase's ``losses`` gives it."""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import ClassVar

import torch
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.models.losses import CrossEntropyLoss
from mmseg.registry import MODELS
from torch import Tensor

from .. import equations
from ..equations import IGNORE
from .losses import ClassWeighting
from .segmentor import CAGSegmentor, label_samples
from .step import Needs, Step, View, share_of_ranks


class NetworkTerm:
    """A base for terms that use the network's own modules."""

    needs = Needs()

    def begin(self, model: CAGSegmentor) -> None:
        self.model = model


def target_of(step: Step) -> View:
    assert step.target is not None, 'the term must say Needs(target=True)'
    return step.target


@MODELS.register_module('source_ce')
class SourceLoss(NetworkTerm):
    """The head's own ``loss_decode`` on the source."""

    def __call__(self, step: Step) -> Mapping[str, Tensor]:
        source, model, heads = step.source, self.model, self.model.heads
        if model.num_stages == 1 and _is_plain_cross_entropy(heads[0]):
            return _plain_cross_entropy(heads[0].loss_decode, step)
        samples = label_samples(source.labels)
        found = [head.loss_by_feat(output, samples) for head, output in zip(heads, source.outputs, strict=True)]
        for head in model.decode_head[len(heads) :] if model.num_stages > 1 else ():
            found.append(head.loss(source.levels, source.outputs[-1], samples, model.train_cfg))
        total = sum(value.mean() for losses in found for name, value in losses.items() if 'loss' in name)
        accuracy = {name: value for losses in found for name, value in losses.items() if name == 'acc_seg'}
        return {'loss': total, **accuracy}


def _is_plain_cross_entropy(head: BaseDecodeHead) -> bool:
    loss, sampler = head.loss_decode, head.sampler.inner if isinstance(head.sampler, ClassWeighting) else head.sampler
    return (
        type(head).loss_by_feat is BaseDecodeHead.loss_by_feat
        and type(head).__module__.startswith(('mmseg.', 'mmseg_cag.'))  # others may change the logits after cls_seg
        and type(loss) is CrossEntropyLoss
        and not (loss.use_sigmoid or loss.use_mask or head.out_channels == 1)
        and (loss.reduction, loss.class_weight is None, sampler) == ('mean', True, None)
    )


def _plain_cross_entropy(settings: CrossEntropyLoss, step: Step) -> Mapping[str, Tensor]:
    """What ``loss_by_feat`` gives, without its three reads from the device."""
    log_p, labels = step.source.log_probabilities, step.source.labels
    weights = None if step.class_weights is None else equations.pixel_weights(step.class_weights, labels)
    counted = labels != IGNORE
    loss = equations.cross_entropy(log_p, labels, weights) * settings.loss_weight
    if step.pool_ranks and settings.avg_non_ignore:
        loss = loss * share_of_ranks(counted)
    with torch.no_grad():
        right = log_p.gather(1, (labels * counted)[:, None])[:, 0] >= log_p.amax(1)
        accuracy = 100 * (right & counted).sum() / counted.sum().clamp(min=1)
    return {'loss': loss if settings.avg_non_ignore else loss * counted.float().mean(), 'acc_seg': accuracy}


@MODELS.register_module('target_ce')
@dataclass
class AnchorLabelLoss:
    """Eq. 9: cross-entropy on the target's anchor labels.

    Args:
        balanced: Weight the classes by the phase's ``class_weights``, as on the source.
        avg_non_ignore: As in mmseg. With ``False`` the mean is over all pixels, so a labelled pixel weighs as much as
            one of the source, however few there are.
    """

    balanced: bool = False
    avg_non_ignore: bool = True
    needs: ClassVar[Needs] = Needs(target=True, labels=True, source=False)

    def labels(self, target: View) -> Tensor:
        return target.anchor_labels

    def __call__(self, step: Step) -> Tensor:
        target = target_of(step)
        labels, weights = self.labels(target), target.weights
        log_p = target.cell_log_probabilities if step.target_on_cells else target.log_probabilities
        labels = equations.resize_labels(labels, log_p.shape[-2:])
        weights = None if weights is None else equations.resize_labels(weights, log_p.shape[-2:])
        if self.balanced and step.class_weights is not None:
            weights = equations.pixel_weights(step.class_weights, labels) * (1 if weights is None else weights)
        loss = equations.cross_entropy(log_p, labels, weights)
        if not self.avg_non_ignore:
            return loss * (labels != IGNORE).float().mean()
        return loss * share_of_ranks(labels != IGNORE) if step.pool_ranks else loss


@MODELS.register_module('target_ce_prob')
class ProbabilityLabelLoss(AnchorLabelLoss):
    """Eq. 11: cross-entropy on the target's probability labels."""

    def labels(self, target: View) -> Tensor:
        return target.labels


@MODELS.register_module('source_dice')
class SourceDice:
    """Dice on the source, in which a thin class counts as much as a broad one."""

    needs = Needs()

    def __call__(self, step: Step) -> Tensor:
        return equations.dice_loss(step.source.log_probabilities, step.source.labels)


@MODELS.register_module('target_dice')
class TargetDice:
    """Dice on the target's probability labels."""

    needs = Needs(target=True, labels=True, source=False)

    def __call__(self, step: Step) -> Tensor:
        return equations.dice_loss(target_of(step).log_probabilities, target_of(step).labels)


@MODELS.register_module('source_dis')
class SourceDistance(NetworkTerm):
    """Eq. 8: ``model.distance_loss`` on the source."""

    needs = Needs(anchors=True)

    def pulled(self, step: Step) -> tuple[Tensor, Tensor]:
        return step.source.features, step.source.labels

    def __call__(self, step: Step) -> Tensor:
        assert step.anchors is not None
        loss, (features, labels), anchors = self.model.distance_loss, self.pulled(step), step.anchors
        if getattr(loss, 'mode', None) != 'authors':
            return loss(features, labels, anchors.means, anchors.present)
        view = target_of(step) if self.needs.target else step.source
        if view is step.source:
            labels = equations.corner_labels(labels, features.shape[-2:])
        return loss(view.dropped, labels, anchors.means, anchors.present, view.logits, step.pool_ranks)


@MODELS.register_module('target_dis')
class AnchorLabelDistance(SourceDistance):
    """Eq. 10: the same on the target's anchor labels."""

    needs = Needs(target=True, labels=True, anchors=True, source=False)

    def pulled(self, step: Step) -> tuple[Tensor, Tensor]:
        return target_of(step).features, target_of(step).anchor_labels


@MODELS.register_module('target_dis_prob')
class ProbabilityLabelDistance(AnchorLabelDistance):
    """The same on the target's probability labels."""

    def pulled(self, step: Step) -> tuple[Tensor, Tensor]:
        return target_of(step).features, target_of(step).labels


@MODELS.register_module('adversarial')
class Adversarial:
    """The warm-up's loss against ``model.discriminator``, which learns in the same backward pass."""

    needs, has_weights = Needs(target=True), True

    def begin(self, model: CAGSegmentor) -> None:
        sizes = {'feature_channels': model.feature_channels, 'num_classes': model.num_classes}
        self.discriminator = model.phase_modules['discriminator'] = MODELS.build({**model.discriminator_cfg, **sizes})

    def __call__(self, step: Step) -> Mapping[str, Tensor]:
        source, target = step.source, target_of(step)
        features, logits = torch.cat([source.features, target.features]), torch.cat([source.logits, target.logits])
        fooled, discerning = self.discriminator(features, logits, len(source.images))
        return {'loss': fooled, 'loss_discriminator': discerning}


@MODELS.register_module('pretrained')
class PretrainedFeatures(NetworkTerm):
    """``model.pretrained_loss`` on the source."""

    needs = Needs(initial_backbone=True)

    def __call__(self, step: Step) -> Tensor:
        return self.model.pretrained_loss(step.source.images, step.source.encoded)
