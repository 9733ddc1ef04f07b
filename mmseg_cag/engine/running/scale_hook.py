"""Settles the target's scale once the networks know the source, and keeps it for all that follows."""

from functools import partial

from mmengine.hooks import Hook
from mmengine.runner import BaseLoop, Runner
from mmseg.registry import HOOKS

from ...datasets.chosen_scales import META_KEY, recorded_factors, scale_record, target_profiles
from ...datasets.folder import FolderDataset
from ...datasets.union import datasets_in, prediction_steps, rescale
from ...errors import CAGError
from ...records import Stored
from ..recovery.ranks import announce, log, on_main
from ..scale_search import describe_factors, surest_factors
from ..schedule import Phase

_FIRST = 'pretrain'


@HOOKS.register_module()
class ScaleSearchHook(Hook):
    """Brings each target folder to the scale at which the model is surest, if that is clearly not the config's.

    It looks at the end of ``pretrain``, or at the weights in ``load_from`` where there is none. Every checkpoint from
    then on records the result, which validation, ``test`` and all that opens a trained model follow.

    Args:
        crop_size: The side, at the first guess, of the crops that are predicted at each scale.
    """

    priority = 'HIGHEST'  # other hooks measure the target at the same events

    def __init__(self, crop_size: int = 256) -> None:
        if not isinstance(crop_size, int) or crop_size < 1:
            raise CAGError(f'default_hooks.scale.crop_size is {crop_size!r}. Give a whole number of 1 or more.')
        self.crop_size, self._phase = crop_size, ''

    def check_plan(self, runner: Runner) -> None:
        sets = datasets_in(runner.train_loop.domains.target.dataset)
        sets = [*sets, *(datasets_in(runner.val_loop.dataloader.dataset) if runner.val_loop else ())]
        if not all(isinstance(dataset, FolderDataset) for dataset in sets) or not prediction_steps(runner.cfg):
            raise CAGError(
                'ScaleSearchHook needs a test_pipeline, and the target and validation sets as FolderDatasets. Give '
                'those, or set default_hooks.scale=None.'
            )

    def before_train(self, runner: Runner) -> None:
        loop = runner.train_loop
        if factors := recorded_factors(runner.cfg, loop.resumed_meta):
            loop.domains.rescale_target(factors)
        elif not loop.iter and runner.cfg.get('load_from') and loop.phases[0].name != _FIRST:
            self._search(runner)

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        loop, self._phase = runner.train_loop, phase.name
        if not loop.domains.scale_factors and loop.progress.finished:  # it was resumed with another first guess
            self._search(runner)

    def after_train_epoch(self, runner: Runner) -> None:
        if self._phase == _FIRST:
            self._search(runner)

    def before_save_checkpoint(self, runner: Runner, checkpoint: Stored) -> None:
        if factors := runner.train_loop.domains.scale_factors:
            checkpoint['meta'][META_KEY] = scale_record(runner.cfg, factors)

    def after_load_checkpoint(self, runner: Runner, checkpoint: Stored) -> None:
        """For ``test``. A resumed run has its scales before it loads any weights."""
        for loop in (runner._val_loop, runner._test_loop):
            if isinstance(loop, BaseLoop) and not isinstance(runner._train_loop, BaseLoop):
                rescale(loop.dataloader.dataset, recorded_factors(runner.cfg, checkpoint.get('meta')) or ())

    def _search(self, runner: Runner) -> None:
        loop, cfg = runner.train_loop, runner.cfg
        facts = loop.domains.target, len(target_profiles(cfg)), prediction_steps(cfg), self.crop_size
        factors = on_main(partial(surest_factors, loop.model, *facts, log))
        (log if set(factors) == {1} else announce)(describe_factors(factors))
        loop.domains.rescale_target(factors)
        runner.call_hook('after_rescale')
