"""The runs that shifts.py compares. Each goes through the commands, as a user would, and can be resumed."""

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
from shift_data import Shift

from mmseg_cag import config_path
from mmseg_cag.config_files import config_text
from mmseg_cag.planning.plan import MIXING
from mmseg_cag.storage.files import read_json

FEW = 5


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

    def command(self, *words: object) -> str:
        """Runs on one thread, since the last digits of a sum depend on their number. Its CPU time is noted."""
        with open(self.folder / 'stdout.txt', 'w+') as out, open(self.folder / 'stderr.txt', 'w+') as errors:
            program = [sys.executable, '-m', 'mmseg_cag', *map(str, words)]
            process = subprocess.Popen(program, env={**os.environ, 'OMP_NUM_THREADS': '1'}, stdout=out, stderr=errors)
            _, status, usage = os.wait4(process.pid, 0)
        with open(self.folder / 'cpu_seconds.txt', 'a') as file:
            print(round(usage.ru_utime + usage.ru_stime), file=file)
        if status:
            sys.exit(f'{self.folder} failed:\n{(self.folder / "stderr.txt").read_text()[-2000:]}')
        return (self.folder / 'stdout.txt').read_text()

    def init(self, *flags: object, shift: Shift | None = None) -> Config:
        if not (self.folder / 'adapt.py').exists():
            self.command(
                'init', *(shift or self.shift).flags(), '--device=cpu', '--out', self.folder / 'adapt.py', *flags
            )
        return Config.fromfile(self.folder / 'adapt.py')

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
    if job.init('--effort', effort).default_hooks.anchors.opinion is None:
        print(f'{job.folder} runs without a second opinion. Its adapt.py says why.', file=sys.stderr)
    job.train()


def baseline(job: Job, changes: Mapping[str, Any]) -> None:
    """All iterations on the source, with one recipe for every shift: nothing of the target's looks is used."""
    cfg = job.init()
    cfg.train_cfg.pretrain.augment = {
        **Config.fromfile(config_path('cag/auto_cpu.py')).train_cfg.pretrain.augment,
        **changes,
    }
    job.train(cfg, _one_phase(_all_iterations(cfg)))


def ceiling(job: Job) -> None:
    """Trains on the target's true labels, and never on the validation images."""
    cfg = job.init(shift=job.shift.on_true_labels())
    job.train(cfg, {**_one_phase(_all_iterations(cfg)), 'train_cfg.pretrain.augment.restyle': None})


def _from_before_the_stages(job: Job) -> dict[str, Any]:
    """A phase's batches follow from the seed and its name, so this equals a whole run."""
    return {'load_from': str(job.after('adapt') / 'pretrain/model.pth'), 'train_cfg.pretrain': None}


def other_stages(job: Job, changes: Mapping[str, Any]) -> None:
    job.train(job.init(), {**_from_before_the_stages(job), **changes})


def method(job: Job, name: str) -> None:
    """A published method's parts on the same small network, for as many iterations as the quick effort has."""
    cfg = job.init('--effort', 'quick')
    losses: dict[str, Any] = {'target_ce_prob': 1.0}
    stage = {'iters': _all_iterations(cfg), 'lr': cfg.optim_wrapper.optimizer.lr, 'ramp': 20, 'freeze_bn': 'backbone'}
    stage |= {'teacher': {'type': 'QualityTeacher', 'momentum': 0.05}, 'losses': losses}
    stage['augment'] = {'mix': {'type': 'ClassMix'}, 'jitter': {'type': 'ColourJitterAndBlur'}}
    if name != 'dacs':
        stage['sampler'], losses['thing_features'] = {'type': 'TemperedClassSampler'}, 0.005
    if name == 'mic':
        losses['masked_consistency'] = {'patch': cfg.crop_size[0] // 8}
    cfg.train_cfg = {'type': 'CAGTrainLoop', 'num_stages': 1, 'stage': stage}
    job.train(cfg)


def plus(job: Job) -> None:
    """The first release's recipe on the same network and iterations as :func:`method`."""
    cfg, released = job.init('--effort', 'quick'), Config.fromfile(config_path('cag/folders_cpu.py'))
    factor = _all_iterations(cfg) / _all_iterations(released)
    cfg.train_cfg, cfg.optim_wrapper = released.train_cfg, released.optim_wrapper
    cfg.default_hooks = {
        **released.default_hooks,
        'report': cfg.default_hooks.report,
        'verdict': cfg.default_hooks.verdict,
    }
    sample = {'source_images': 32, 'survey_images': 32, 'target_images': 100}
    lengths = {
        f'train_cfg.{name}.iters': round(cfg.train_cfg[name].iters * factor) for name in ('pretrain', 'warmup', 'stage')
    }
    job.train(cfg, {**lengths, 'default_hooks.anchors': sample})


def plain(job: Job) -> None:
    """A model as people have one: cross-entropy on the source, with crops and flips alone."""
    cfg = job.init()
    cfg.train_cfg.pretrain = {'iters': 400, 'ramp': 20, 'freeze_bn': 'backbone'}
    job.train(cfg, _one_phase(400))


def source_free(job: Job) -> None:
    given = job.after('plain')
    job.command(
        'adapt', given, '--target-images', job.shift.target.images, '--source-free', '--work-dir', job.folder,
        '--resume', '--cfg-options', f'randomness.seed={job.seed}',
    )  # fmt: skip


def _few_labels(job: Job, suggested: bool) -> Config:
    """The true labels of five target images stand in for a person's."""
    target, folder = job.shift.target, job.folder / 'labels'
    if not (job.folder / 'adapt.py').exists():
        images = sorted(target.images.iterdir())
        chosen = random.Random(job.seed).sample(images, FEW)
        if suggested:
            shutil.rmtree(job.folder / 'suggested', ignore_errors=True)
            printed = job.command('suggest', job.after('adapt'), '--count', FEW, '--out', job.folder / 'suggested')
            chosen = list(map(Path, printed.splitlines()))
        labels = dict(zip(images, sorted(target.labels.iterdir()), strict=True))
        folder.mkdir(exist_ok=True)
        for image in chosen:
            shutil.copyfile(labels[image], folder / labels[image].name)
    return job.init('--target-labels', folder)


def few_labels(job: Job, suggested: bool) -> None:
    """As a user would go on: further stages from the adapted model."""
    whole = job.after('adapt')
    start = whole / read_json(whole / 'summary.json')['chosen'] / 'model.pth'
    cfg = _few_labels(job, suggested)
    job.train(cfg, {'load_from': str(start), 'train_cfg.pretrain': None, 'train_cfg.warmup': None})


def fine_tuned(job: Job) -> None:
    """The adapted model, trained on the five suggested images alone for as long as the stages last."""
    cfg = Config.fromfile(job.after('few_suggested') / 'changed.py')
    stage, few = cfg.train_cfg.stage, cfg.target_dataloader.dataset.pop('labelled')
    cfg.train_dataloader.dataset = {**few, 'pipeline': cfg.target_dataloader.dataset.dataset.pipeline}
    cfg.pass_scales.source = cfg.pass_scales.target
    phase = {key: stage[key] for key in ('lr', 'ramp', 'sampler', 'class_weights')}
    phase |= {'iters': stage.iters * cfg.train_cfg.num_stages, 'freeze_bn': 'all', 'losses': {'source_dice': 1.0}}
    phase['augment'] = {key: stage.augment[key] for key in ('source_jitter', 'source_noise')}
    cfg.train_cfg = {'type': 'CAGTrainLoop', 'pretrain': phase}
    job.train(cfg)


_HOOK, _STAGE = 'default_hooks.anchors.', 'train_cfg.stage.'
ABLATIONS: dict[str, Mapping[str, Any]] = {
    'no_anchors': {_HOOK + 'consensus': None, _HOOK + 'recentring': None, _HOOK + 'modes': 1},
    'no_calibration': {'default_hooks.calibration': None},
    'no_opinion': {_HOOK + 'opinion': None},
    'no_guard': {_HOOK + 'guard': None},
    'one_anchor': {_HOOK + 'modes': 1},
    'class_mix': {_STAGE + 'augment': MIXING},
    'no_class_mix': {_STAGE + 'augment.mix': None},
    'no_target_dice': {_STAGE + 'losses.target_dice': 0},
}
RUNS: dict[str, Callable[[Job], None]] = {
    'adapt': adapt,
    'baseline': partial(baseline, changes={}),
    'baseline_reversing': partial(baseline, changes={'reverse': {'type': 'ReverseContrast'}}),
    'ceiling': ceiling,
    'quick': partial(adapt, effort='quick'),
    'thorough': partial(adapt, effort='thorough'),
    'plus': plus,
    **{name: partial(method, name=name) for name in ('dacs', 'daformer', 'mic')},
    'plain': plain,
    'source_free': source_free,
    'few_suggested': partial(few_labels, suggested=True),
    'few_random': partial(few_labels, suggested=False),
    'few_alone': fine_tuned,
    **{name: partial(other_stages, changes=changes) for name, changes in ABLATIONS.items()},
}
