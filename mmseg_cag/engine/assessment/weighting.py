"""Sets the weights of an ensemble's members, from how each behaves on the target."""

import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS
from torch import Tensor

from ...equations.agreement import hard, label_ious, soft_ious
from ...equations.ensemble import member_weights
from ...errors import CAGError
from ..recovery.ranks import log, on_main
from ..running.domains import Domains
from .measurement import Measurement, grid_for, is_independent, on_grid

_TITLE = 'Ensemble weights'


def reliability(plain: Tensor, augmented: Tensor) -> float:
    """The mean of a network's confidence and its consistency under augmentation, each as an mIoU in per cent.

    Both arguments are (images, C, h, w) logits. Neither mIoU is the network's score, but between two networks the gap
    in their mean follows the gap in their scores.
    """
    consistency = label_ious(plain.max(1)[1], augmented.max(1)[1], plain.shape[1])
    return 100 * float(torch.stack([soft_ious(hard(plain), plain.softmax(1)), consistency]).mean())


@HOOKS.register_module()
class EnsembleWeightHook(Hook):
    """Sets an ensemble's weights after each phase, for as long as its members have not learnt from each other.

    Args:
        images: How many target images are looked at.
        mirror: Whether augmenting an image includes mirroring it. Switch it off where left and right are classes.
    """

    def __init__(self, images: int = 12, mirror: bool = True) -> None:
        if not isinstance(images, int) or images < 1:
            raise CAGError(f'default_hooks.trust.images is {images!r}. Give a whole number of 1 or more.')
        self.images, self.mirror = images, mirror

    def after_train_epoch(self, runner: Runner) -> None:
        loop = runner.train_loop
        if is_independent(loop.model):
            loop.model.set_member_weights(torch.tensor(on_main(lambda: self.weights(loop.measurement, loop.domains))))

    def weights(self, measurement: Measurement, domains: Domains) -> list[float]:
        """Of each member, from the model as it is now."""
        names, grid = list(measurement.model.members), grid_for(measurement.model.num_classes)
        plain, augmented = [], []
        with measurement.tiles(domains.whole_target, domains.target_sample(self.images), self.images, _TITLE) as tiles:
            for turn, tile in enumerate(tiles):
                first, second = measurement.plain(tile), measurement.augmented(tile, turn, self.mirror)
                plain.append(torch.stack([on_grid(first.on_cells(name), grid) for name in names]))
                augmented.append(torch.stack([on_grid(second.on_cells(name), grid) for name in names]))
        pairs = zip(torch.stack(plain, dim=1), torch.stack(augmented, dim=1).flip([-1] * self.mirror), strict=True)
        scores = [reliability(*pair) for pair in pairs]
        weights = member_weights(scores).tolist()
        rows = zip(['the first network', *names[1:]], scores, weights, strict=True)
        found = ', '.join(f'{name} {score:.1f} (weight {weight:.0%})' for name, score, weight in rows)
        log(f'Mean of confidence and consistency on the target: {found}.')
        return weights

    def pass_sizes(self, domains: Domains) -> dict[str, int]:
        return {_TITLE: min(self.images, domains.pool_sizes[1])}
