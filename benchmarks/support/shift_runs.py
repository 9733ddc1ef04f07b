"""The runs that `accuracy.py shifts` compares. Each goes through the commands, as a user would, and can be resumed."""

import os
import random
import shutil
import subprocess
import sys
from collections.abc import Callable, Mapping
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

from mmengine.config import Config

from mmseg_cag.config_files import config_path, config_text
from mmseg_cag.methods.ensemble import inference_settings
from mmseg_cag.planning.plan import window_for
from mmseg_cag.storage.files import read_json

from .shift_data import Shift

FEW = 5
_NO_GUARD = {'default_hooks.anchors.guard': None}
_NO_ANCHORS = {'default_hooks.anchors': {'consensus': None, 'recentring': None, 'candidates': None, 'modes': 1}}


def finished(work_dir: Path) -> dict[str, Any] | None:
    if not (work_dir / 'summary.json').exists():
        return None
    summary = read_json(work_dir / 'summary.json')
    return summary if len(summary['phases']) == len(summary['planned']) else None


@dataclass(frozen=True)
class Job:
    root: Path
    shift: Shift
    seed: int
    run: str

    @property
    def folder(self) -> Path:
        return self.root / self.shift.name / self.run / f'seed{self.seed}'

    def after(self, run: str) -> Path:
        """The work dir of another run of this shift and seed, which is run first if need be."""
        other = Job(self.root, self.shift, self.seed, run)
        other.work()
        return other.folder

    def work(self) -> None:
        if finished(self.folder) is None:
            self.folder.mkdir(parents=True, exist_ok=True)
            RUNS[self.run](self)

    def command(self, *words: object, **variables: str) -> str:
        """Runs on one thread, since the last digits of a sum depend on their number. Its costs are noted."""
        with open(self.folder / 'stdout.txt', 'w+') as out, open(self.folder / 'stderr.txt', 'w+') as errors:
            program = [sys.executable, '-m', 'mmseg_cag', *map(str, words)]
            environment = {**os.environ, 'OMP_NUM_THREADS': '1', **variables}
            process = subprocess.Popen(program, env=environment, stdout=out, stderr=errors)
            _, status, usage = os.wait4(process.pid, 0)
        with open(self.folder / 'cpu_seconds.txt', 'a') as file:
            print(round(usage.ru_utime + usage.ru_stime), file=file)
        with open(self.folder / 'peak_mebibytes.txt', 'a') as file:
            print(usage.ru_maxrss // 1024, file=file)
        if status:
            sys.exit(f'{self.folder} failed:\n{(self.folder / "stderr.txt").read_text()[-2000:]}')
        return (self.folder / 'stdout.txt').read_text()

    def init(self, *flags: object, shift: Shift | None = None, **variables: str) -> Config:
        if not (config := self.folder / 'adapt.py').exists():
            self.command('init', *(shift or self.shift).flags(), '--device=cpu', '--out', config, *flags, **variables)
        return Config.fromfile(config)

    def train(self, cfg: Config | None = None, changes: Mapping[str, Any] | None = None) -> None:
        config = self.folder / 'adapt.py'
        if cfg is not None:
            cfg.merge_from_dict(changes or {})
            config = self.folder / 'changed.py'
            config.write_text(config_text(cfg.to_dict()))
        self.command(
            'train', config, '--work-dir', self.folder, '--resume', '--cfg-options', f'randomness.seed={self.seed}'
        )


def _all_iterations(cfg: Config) -> int:
    phases = cfg.train_cfg
    return phases.pretrain.iters + phases.warmup.iters + phases.num_stages * phases.stage.iters


def _one_phase(iters: int) -> dict[str, Any]:
    return {'train_cfg.pretrain.iters': iters, 'train_cfg.warmup': None, 'train_cfg.num_stages': 0}


def adapt(job: Job, effort: str = 'normal') -> None:
    cfg = job.init('--effort', effort)
    if 'partner' not in cfg.model:
        sys.exit(f"{job.folder} would run without DINOv2. Fetch its weights, and remove that folder's adapt.py.")
    job.train()


def single(job: Job) -> None:
    """As on a machine that cannot get DINOv2's weights."""
    job.init(HF_HUB_OFFLINE='1', HF_HUB_CACHE=str(job.folder / 'empty'))
    job.train()


def scale_from_files(job: Job) -> None:
    job.init('--scale-from', 'files')
    job.train()


def baseline(job: Job) -> None:
    """All iterations on the source, with the augmentation that was chosen for the target."""
    cfg = job.init()
    job.train(cfg, _one_phase(_all_iterations(cfg)))


def ceiling(job: Job) -> None:
    """Trains on the target's true labels, and never on the validation images."""
    cfg = job.init(shift=job.shift.on_true_labels())
    job.train(cfg, {**_one_phase(_all_iterations(cfg)), 'train_cfg.pretrain.augment.restyle': None})


def other_stages(job: Job, changes: Mapping[str, Any], run: str = 'adapt') -> None:
    """Resumes from ``run``'s pretrain, and so keeps its scale. That equals a whole run with the same ``changes``."""
    whole = job.after(run)
    if not (job.folder / 'pretrain').exists():
        for name in ('adapt.py', 'resolved_config.py', 'run.json', 'split.json'):
            shutil.copy(whole / name, job.folder)
        for part in filter(Path.exists, (whole / 'encoders', whole / 'pretrain')):  # a single network has no encoder
            shutil.copytree(part, job.folder / part.name, copy_function=os.link, dirs_exist_ok=True)
    job.train(job.init(), {'default_hooks.views.folder': str(whole / 'features'), **changes})


def adapters(job: Job) -> None:
    """The GPU's networks, precision and augmentation, at the CPU's sizes and lengths."""
    cfg, gpu = job.init(), Config.fromfile(config_path('cag/ensemble_gpu.py'))
    augment, zoom = cfg.train_cfg.stage.augment, cfg.model.partner.backbone.encoder.zoom
    augment.target_features = None
    augment.update({name: gpu.train_cfg.stage.augment[name] for name in ('target_jitter', 'target_noise')})
    cfg.merge_from_dict({'model.partner': gpu.model.partner, 'optim_wrapper': gpu.optim_wrapper})
    cfg.model.partner.backbone.encoder.update(with_cp=False, window=window_for(cfg.crop_size[0], zoom))
    cfg.default_hooks.anchors.target_images = cfg.default_hooks.views.target_images
    job.train(cfg, {'default_hooks.views': None})


def small(job: Job) -> None:
    """Up to its last stage, it trains as `adapt` does."""
    cfg = job.init('--network', 'small')
    before = [f'stage{number}' for number in range(1, cfg.train_cfg.num_stages)]
    start = {'load_from': str(job.after('adapt') / before[-1] / 'model.pth'), 'train_cfg.pretrain': None}
    job.train(cfg, {**start, **{f'train_cfg.{name}.iters': 0 for name in before}})


def plain(job: Job) -> None:
    """A model as people have one: cross-entropy on the source, with crops and flips alone."""
    cfg = job.init()
    cfg.train_cfg.pretrain = {'iters': 400, 'ramp': 20, 'freeze_bn': 'backbone'}
    cfg.model = dict(inference_settings({**cfg.model, 'predicts': 'own'}))
    job.train(cfg, _one_phase(400))


def from_model(job: Job, flags: list[str]) -> None:
    given = job.after('plain')
    job.command(
        'adapt', given, '--target-images', job.shift.target.images, *flags, '--work-dir', job.folder,
        '--resume', '--cfg-options', f'randomness.seed={job.seed}',
    )  # fmt: skip


def _few_labels(job: Job) -> Config:
    """The true labels of five target images stand in for a person's."""
    target, folder = job.shift.target, job.folder / 'labels'
    if not (job.folder / 'adapt.py').exists():
        images = sorted(target.images.iterdir())
        chosen = random.Random(job.seed).sample(images, FEW)
        labels = dict(zip((image.name for image in images), sorted(target.labels.iterdir()), strict=True))
        folder.mkdir(exist_ok=True)
        for label in (labels[image.name] for image in chosen):
            shutil.copyfile(label, folder / label.name)
    return job.init('--target-labels', folder)


def few_labels(job: Job) -> None:
    """As a user would go on: further stages from the adapted model."""
    whole = job.after('adapt')
    start = whole / read_json(whole / 'summary.json')['chosen'] / 'model.pth'
    cfg = _few_labels(job)
    job.train(cfg, {'load_from': str(start), 'train_cfg.pretrain': None, 'train_cfg.warmup': None})


RUNS: dict[str, Callable[[Job], None]] = {
    'adapt': adapt,
    'baseline': baseline,
    'ceiling': ceiling,
    'quick': partial(adapt, effort='quick'),
    'thorough': partial(adapt, effort='thorough'),
    'adapters': adapters,
    'single': single,
    'single_no_anchors': partial(other_stages, changes=_NO_ANCHORS, run='single'),
    'single_no_guard': partial(other_stages, changes=_NO_GUARD, run='single'),
    'small': small,
    'scale_from_files': scale_from_files,
    'plain': plain,
    'from_model': partial(from_model, flags=[]),
    'source_free': partial(from_model, flags=['--source-free']),
    'few_random': few_labels,
    'no_anchors': partial(other_stages, changes=_NO_ANCHORS),
    'no_mixture': partial(other_stages, changes={'default_hooks.anchors.mixture': None}),
    'no_thresholds': partial(other_stages, changes={'default_hooks.anchors.thresholds': None}),
    'no_guard': partial(other_stages, changes=_NO_GUARD),
    'distance': partial(other_stages, changes={'train_cfg.stage.losses': {'source_dis': 0.3, 'target_dis': 0.3}}),
}
