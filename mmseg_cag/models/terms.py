"""The loss terms that belong to no one method. Each is registered under the name that a phase's ``losses`` gives it."""

from collections.abc import Mapping

import torch
from mmseg.models.decode_heads.decode_head import BaseDecodeHead
from mmseg.models.losses import CrossEntropyLoss
from mmseg.registry import MODELS
from torch import Tensor

from .. import equations
from ..equations import IGNORE
from .losses import ClassWeighting
from .segmentor import UDASegmentor, label_samples
from .step import Needs, Step, View, share_of_ranks


class NetworkTerm:
    """A base for terms that use the network's own modules."""

    needs = Needs()

    def begin(self, model: UDASegmentor) -> None:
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


@MODELS.register_module('pretrained')
class PretrainedFeatures(NetworkTerm):
    """``model.pretrained_loss`` on the source."""

    needs = Needs(initial_backbone=True)

    def __call__(self, step: Step) -> Tensor:
        return self.model.pretrained_loss(step.source.images, step.source.encoded)
