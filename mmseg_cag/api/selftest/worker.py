"""The runs of the self-test. Each role has processes of its own, since a process cannot change its device or ranks."""

import json
import os
import shutil
import signal
import sys
import traceback
from collections.abc import Callable, Iterator, Mapping
from dataclasses import asdict, dataclass
from functools import partial
from pathlib import Path

import numpy as np
from mmengine.config import Config
from mmengine.dist import all_gather_object, get_rank
from mmengine.hooks import Hook
from mmengine.runner import Runner

from ...engine.recovery.ranks import STOPPED, on_main
from ...storage.checkpoints import weights_digest
from ...storage.pseudo_labels import read_pseudo_labels
from ..running import build_runner
from .recipes import RECIPES, STAGE_STEPS, fill_cache, stage_from, tiny_config

# The largest gap of a loss, as a share of the total, and of the labels; without and with mixed precision. A GPU's fp32
# convolutions may round as TF32.
LOSS_GAP, LABEL_GAP = (0.02, 0.1), (0.03, 0.15)


@dataclass(frozen=True)
class Check:
    name: str
    holds: bool
    found: str


class _Watch(Hook):
    """Keeps the stage's losses, and may stop the run as a scheduler does."""

    def __init__(self, stop: bool) -> None:
        self.stop, self.losses = stop, list[dict[str, float]]()

    def after_train_iter(
        self, runner: Runner, batch_idx: int, data_batch: object = None, outputs: Mapping[str, float] | None = None
    ) -> None:
        if runner.train_loop.progress.running['name'] == 'stage1':
            self.losses.append({name: value for name, value in (outputs or {}).items() if 'loss' in name})
            if self.stop and len(self.losses) == 1 and not get_rank():
                signal.raise_signal(signal.SIGTERM)


def _train(cfg: Config, stop: bool = False) -> tuple[list[dict[str, float]], str]:
    """The losses of each step of the stage, and a digest of the last weights."""
    cfg.launcher = 'pytorch' if 'RANK' in os.environ else 'none'
    runner, watch = build_runner(cfg), _Watch(stop)
    runner.register_hook(watch)
    try:
        runner.train()
    except SystemExit as end:
        if not (stop and end.code == STOPPED):
            raise
    return watch.losses, weights_digest(runner.train_loop.model)


def loss_gap(found: Mapping[str, float], right: Mapping[str, float]) -> float:
    return max(abs(found[name] - value) for name, value in right.items()) / abs(right['loss'])


def _labels(work_dir: Path) -> np.ndarray:
    return np.stack([read_pseudo_labels(path) for path in sorted(work_dir.glob('stage1/pseudo_labels/*.png'))])


@dataclass(frozen=True)
class Runs:
    """Of one recipe."""

    recipe: str
    gpu: bool
    folder: Path

    def config(self, name: str, amp: bool = False) -> Config:
        return tiny_config(self.recipe, self.gpu, self.folder, f'{self.recipe}_{name}', amp)

    def stage(self, name: str, amp: bool = False) -> Config:
        return stage_from(self.config(name, amp), self.folder / f'{self.recipe}_source/pretrain/model.pth')

    def reference(self) -> Iterator[Check]:
        source = self.config('source')
        source.merge_from_dict({'train_cfg.warmup': None, 'train_cfg.num_stages': 0})
        fill_cache(source, self.folder)
        _train(source)
        losses, _ = _train(self.stage('cpu'))
        (self.folder / f'{self.recipe}.json').write_text(json.dumps(losses[0]))
        labelled = (_labels(self.folder / f'{self.recipe}_cpu') != 255).mean()
        # Without labels, the comparisons below could not fail.
        yield Check("the CPU's reference", labelled > 0.2, f'{labelled:.0%} of the target is labelled')

    def _same_labels(self, name: str, amp: bool) -> Check:
        gap = (_labels(self.folder / f'{self.recipe}_{name}') != _labels(self.folder / f'{self.recipe}_cpu')).mean()
        return Check("labels as the CPU's", gap <= LABEL_GAP[amp], f'{gap:.2%} differ; at most {LABEL_GAP[amp]:.0%}')

    def one_process(self, amp: bool) -> Iterator[Check]:
        losses, _ = _train(self.stage(f'device{amp}', amp))
        gap = loss_gap(losses[0], json.loads((self.folder / f'{self.recipe}.json').read_text()))
        yield Check("losses as the CPU's", gap <= LOSS_GAP[amp], f'{gap:.2%} off; at most {LOSS_GAP[amp]:.0%}')
        yield self._same_labels(f'device{amp}', amp)

    def all_ranks(self, amp: bool) -> Iterator[Check]:
        _train(self.stage(f'ranks{amp}', amp))
        yield on_main(lambda: self._same_labels(f'ranks{amp}', amp))
        whole, stopped = self.config(f'whole{amp}', amp), self.config(f'stopped{amp}', amp)
        for cfg in (whole, stopped):
            cfg.train_cfg.pretrain.iters, cfg.resume = 4, True
        right, weights = _train(whole)
        different = len(set(all_gather_object(weights)))
        yield Check('all phases, equal weights on all ranks', different == 1, f'{different} set of weights')

        def keep_earlier_phases() -> None:
            shutil.copytree(whole.work_dir, stopped.work_dir, ignore=shutil.ignore_patterns('stage1'))

        on_main(keep_earlier_phases)
        before, after = _train(stopped, stop=True)[0], _train(stopped)[0]
        gap = loss_gap(after[-1], right[-1]) if after and len(before + after) == STAGE_STEPS else float('inf')
        found = f'stopped after step {len(before)}; the last loss is {gap:.2%} off'
        yield Check('stop and resume', gap <= LOSS_GAP[amp], found)


def work(role: str, gpu: bool, folder: Path) -> None:
    """Append the role's checks to a file, each as soon as it is known, since a broken driver may kill the process."""
    for recipe, title in RECIPES.items():
        runs = Runs(recipe, gpu, folder)
        jobs: dict[str, Callable[[], Iterator[Check]]] = {title: runs.reference}
        if role != 'reference':
            jobs = {
                f'{title}, {"--amp" if amp else "fp32"}': partial(getattr(runs, role), amp) for amp in (False, True)
            }
        for label, job in jobs.items():
            try:
                for check in job():
                    _record(folder / f'{role}.jsonl', label, check)
            except Exception as error:
                traceback.print_exc()
                if 'RANK' in os.environ:
                    raise  # the other ranks are waiting for this one
                _record(folder / f'{role}.jsonl', label, Check('runs', False, f'{type(error).__name__}: {error}'))


def _record(path: Path, label: str, check: Check) -> None:
    if not get_rank():
        with path.open('a') as file:
            print(
                json.dumps({**asdict(check), 'name': f'{label}: {check.name}', 'holds': bool(check.holds)}), file=file
            )


def main() -> None:
    work(sys.argv[1], sys.argv[2] == 'cuda', Path(sys.argv[3]))
