"""Gathers each phase's evidence, and has the rule weigh it."""

import dataclasses
from collections.abc import Sequence

import numpy as np
from mmengine.dist import master_only
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS

from ...errors import CAGError, DamagedFileError
from ...models.labeller import Labeller
from ...storage.files import read_arrays, write_arrays
from ...storage.work_dir import WorkDir
from ..labelling.passes import visit
from .evidence import Evidence, gather
from .rule import Verdict, choose


@HOOKS.register_module()
class VerdictHook(Hook):
    """With this hook a run hands back the phase that the evidence favours. Without it, the last.

    Args:
        images: How many target images are looked at.
        mirror: Whether disturbing an image includes mirroring it. Not so where left and right are classes.
    """

    def __init__(self, images: int = 16, mirror: bool = True) -> None:
        if not isinstance(images, int) or images < 1:
            raise CAGError(f'default_hooks.verdict.images is {images!r}. Give a whole number of 1 or more.')
        self.images, self.mirror = images, mirror

    def before_train(self, runner: Runner) -> None:
        pixels = runner.train_loop.domains.source_pixels.sum(0)  # which all ranks count together
        self._source = pixels / pixels.sum()

    @master_only
    def after_phase(self, runner: Runner, name: str) -> None:
        loop = runner.train_loop
        labeller, target = Labeller(loop.model.eval()), loop.domains.whole_target
        with visit(target, loop.domains.target_sample(self.images), 'Evidence') as items, loop.model.speaking():
            tiles = max(self.images // len(target), 1)
            found = gather(
                labeller, (images for item in items for _, images in labeller.tiles(item, tiles)), self.mirror
            )
        write_arrays(
            loop.files.evidence(name),
            dataclasses.asdict(found),
            classes=loop.domains.classes,
            source=self._source.tolist(),
        )

    def knows(self, files: WorkDir, name: str) -> bool:
        try:
            return bool(read_arrays(files.evidence(name)))
        except DamagedFileError:
            return False

    def decide(self, files: WorkDir, names: Sequence[str], labelled: bool) -> Verdict:
        stored = {name: read_arrays(files.evidence(name)) for name in names}
        evidence = {name: Evidence(own['plain'], own['disturbed']) for name, own in stored.items()}
        return choose(evidence, np.array(stored[names[-1]]['source']), labelled)
