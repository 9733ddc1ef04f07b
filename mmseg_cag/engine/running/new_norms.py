"""BatchNorm that has no statistics yet must not be frozen, since it would normalise nothing."""

from dataclasses import replace

from torch import nn
from torch.nn.modules.batchnorm import _BatchNorm

from ...models.segmentor import UDASegmentor
from ..recovery.ranks import warn
from ..recovery.resume import Progress
from ..schedule import Phase


def _is_new(part: nn.Module) -> bool:
    means = [norm.running_mean for norm in part.modules() if isinstance(norm, _BatchNorm)]
    return any(mean is not None and not mean.any() for mean in means)


def with_new_norms_trained(first: Phase, model: UDASegmentor, progress: Progress) -> Phase:
    """The run's first phase. Where it does not state ``freeze_bn``, only layers that have statistics are frozen."""
    if first.objective.freeze_bn != 'all':
        return first
    begun = [*progress.finished, progress.running][0]
    if 'freeze_bn' in first.settings:
        if begun is None and _is_new(model):
            warn(
                f"{first.name} has freeze_bn='all', but some BatchNorm layers have no statistics yet, so they will "
                "normalise nothing. Set it to 'backbone' or 'none'."
            )
        return first
    if begun is not None:
        frozen = begun['settings'].get('freeze_bn')  # a resumed run keeps what it began with
    else:
        frozen = 'none' if _is_new(model.backbone) else 'backbone' if _is_new(model) else None
    if frozen is None:
        return first
    objective = replace(first.objective, freeze_bn=frozen)
    return replace(first, settings={**first.settings, 'freeze_bn': frozen}, objective=objective)
