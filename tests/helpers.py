"""Configs, runs and files that several test modules use."""

import json
import multiprocessing
import os
import signal
import socket
import subprocess
import sys
import uuid
from pathlib import Path

import numpy as np
import torch
from mmengine.config import Config
from mmengine.dist import get_rank
from mmengine.hooks import Hook
from mmseg.registry import DATASETS, HOOKS, MODELS
from PIL import Image
from safetensors.torch import save_file

from mmseg_cag import CAGError, config_path
from mmseg_cag.api.initialising import init
from mmseg_cag.datasets.check import entries
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine import CAGRunner
from mmseg_cag.networks import dino
from mmseg_cag.networks.vit import Shape
from mmseg_cag.storage.checkpoints import read_checkpoint

ROOT = Path(__file__).parents[1]
PHASES = ['pretrain', 'warmup', 'stage1', 'stage2', 'stage3']
ONE_STAGE = {'train_cfg.num_stages': 1}
PLAIN = [dict(type='LoadImageFromFile'), dict(type='LoadAnnotations'), dict(type='PackSegInputs')]
SHORT = {'train_cfg.pretrain.iters': 2, 'train_cfg.warmup.iters': 1, 'train_cfg.stage.iters': 2, **ONE_STAGE}
PLUS = {
    'train_cfg.pretrain.sampler': dict(type='RareClassSampler'),
    'train_cfg.pretrain.class_weights': dict(type='RareClassWeights'),
    'train_cfg.pretrain.augment': dict(
        style=dict(type='HistogramMatch'),
        restyle=dict(type='RandomNetworkStyle'),
        reverse=dict(type='ReverseContrast'),
        noise=dict(type='BlurAndNoise'),
    ),
    'train_cfg.stage.losses.pretrained': 0.1,
    'train_cfg.stage.augment': dict(
        mix=dict(type='ClassMix'), jitter=dict(type='PhotometricJitter'), mask=dict(type='PatchMask')
    ),
    'train_cfg.stage2': dict(teacher=dict(type='MeanTeacher'), freeze_bn='none'),
    'train_cfg.pretrain.settle_bn': True,
    'train_cfg.pretrain.class_priors': True,
    'train_cfg.stage.losses.target_dice': 1.0,
    'train_cfg.num_stages': 2,
    'default_hooks.anchors': dict(
        thresholds=dict(type='ClassThresholds'),
        recentring=dict(type='AnchorRecentring'),
        consensus=dict(type='Consensus', mutual=True),
        guard=dict(type='ShareGuard'),
        modes=3,
        target_images=4,
        upsample=2,
        source_images=4,
    ),
}


TINY_DINO = dict(width=64, depth=3, hidden=16, places=3)


def write_tiny_dino(path, depth=3):
    """Random weights in Hugging Face's layout."""
    shapes = {'embeddings.cls_token': (1, 1, 64), 'embeddings.position_embeddings': (1, 10, 64)}
    layers = {'embeddings.patch_embeddings.projection': (64, 3, 14, 14), 'layernorm': (64,)}
    for block in (f'encoder.layer.{index}' for index in range(depth)):
        layers |= {f'{block}.attention.attention.{role}': (64, 64) for role in ('query', 'key', 'value')}
        layers |= {f'{block}.attention.output.dense': (64, 64), f'{block}.norm1': (64,), f'{block}.norm2': (64,)}
        layers |= {f'{block}.mlp.fc1': (16, 64), f'{block}.mlp.fc2': (64, 16)}
        shapes |= {f'{block}.layer_scale{number}.lambda1': (64,) for number in (1, 2)}
    for name, shape in layers.items():
        shapes |= {f'{name}.weight': shape, f'{name}.bias': shape[:1]}
    random = torch.Generator().manual_seed(0)
    state = {key: 0.1 * torch.randn(shape, generator=random) for key, shape in shapes.items()}
    save_file({key: value + ('norm' in key and 'weight' in key) for key, value in state.items()}, str(path))
    return str(path)


def provide_dino(monkeypatch, folder):
    """As if DINOv2-small could be fetched, and were tiny."""
    path = Path(write_tiny_dino(Path(folder, 'dino.safetensors').resolve(), depth=12))

    def fetch(size='small'):
        if size != 'small':
            raise CAGError(f'dinov2-{size} could not be fetched.')
        return path

    monkeypatch.setitem(dino.SIZES, 'small', Shape(**{**TINY_DINO, 'depth': 12}))
    monkeypatch.setattr(dino, 'dino_weights', fetch)


def paired(folder, **encoder):
    """Changes that give the smoke config a partner."""
    encoder = dict(size=TINY_DINO, out_indices=(1, 2), checkpoint=write_tiny_dino(Path(folder, 'dino.st')), **encoder)
    head = dict(
        type='DetailHead', in_channels=[4, 4, 8], in_index=[0, 1, 2], widths=(4, 4, 8), norm_cfg=dict(type='BN')
    )
    steps = [PLAIN[0], PLAIN[1], dict(type='RandomScaledCrop', crop_size=(48, 64), ratio_range=(0.8, 1.2), turn=True)]
    steps += [dict(type='RandomFlip', prob=0.5), PLAIN[2]]
    return {
        'model.type': 'PairedSegmentor',
        'model.partner': dict(
            backbone=dict(type='DetailedDINOv2', encoder=encoder, widths=(4, 4, 8)), decode_head=head
        ),
        'train_dataloader.dataset.pipeline': steps,
        'target_dataloader.dataset.dataset.pipeline': steps,
        'default_hooks.views': dict(type='CachedFeaturesHook', source_views=4, target_images=4),
        'default_hooks.anchors.mixture': dict(type='TargetMixture'),
        'default_hooks.trust': dict(type='EnsembleWeightHook', images=2),
        'default_hooks.assessment': dict(type='AssessmentHook', images=3),
    }


def make_config(name, work_dir, changes=None):
    cfg = Config(
        Config.fromfile(config_path(name) if isinstance(name, str) else name).to_dict(), format_python_code=False
    )
    # mmengine keeps loggers and visualizers by name for the life of the process.
    unique = uuid.uuid4().hex
    cfg.merge_from_dict({'work_dir': str(work_dir), 'experiment_name': unique, 'visualizer.name': unique})
    cfg.merge_from_dict(changes or {})
    return cfg


def smoke_config(work_dir, changes=None):
    return make_config('cag/smoke.py', work_dir, changes)


def smoke_model(**changes):
    torch.manual_seed(0)
    return MODELS.build(smoke_config('unused', {f'model.{key}': value for key, value in changes.items()}).model)


def train(cfg):
    runner = CAGRunner.from_cfg(cfg)
    runner.train()
    return runner


def summary(work_dir):
    return json.loads((Path(work_dir) / 'summary.json').read_text())


def weights(work_dir, phase=None):
    phase = phase or summary(work_dir)['phases'][-1]['name']
    return read_checkpoint(Path(work_dir) / phase / 'model.pth')['state_dict']


def same_weights(first, second):
    return first.keys() == second.keys() and all(torch.equal(first[key], second[key]) for key in first)


def log_text(work_dir):
    return ''.join(path.read_text() for path in sorted(Path(work_dir).glob('2*/*.log')))


def save(path, pixels, **options):
    path.parent.mkdir(parents=True, exist_ok=True)
    (Image.fromarray(pixels) if isinstance(pixels, np.ndarray) else pixels).save(path, **options)
    return str(path)


def blobs(seed, side=64):
    """An RGB image of a bright disc and a red bar on a dark ground, and its labels 1, 2 and 0."""
    random, (y, x) = np.random.default_rng(seed), np.mgrid[:side, :side]
    row, column, top = random.integers(side // 5, side - side // 5, 3)
    labels = ((y - row) ** 2 + (x - column) ** 2 < (side // 6) ** 2).astype(np.uint8)
    labels[top : top + side // 8, 4:-4] = 2
    image = np.array([(40, 60, 50), (220, 210, 120), (200, 50, 60)])[labels] + random.normal(0, 8, (side, side, 3))
    return image.clip(0, 255).astype(np.uint8), labels


BLOB_CLASSES = ['background', 'disc', 'bar']
BLOB_FOLDERS = dict(source_images='source', source_labels='labels', target_images='target', device='cpu')


def lay_out_blobs(write=lambda path, image: save(path.with_suffix('.png'), image), labels=True, count=3):
    for index in range(count):
        for folder, seed in (('source', index), ('target', 100 + index)):
            Path(folder).mkdir(exist_ok=True)
            write(Path(folder, str(index)), blobs(seed)[0])
        if labels:
            save(Path(f'labels/{index}.png'), blobs(index)[1])


def at(name):
    Path(name).parent.mkdir(parents=True, exist_ok=True)
    return str(name)


def as_read(key='train_dataloader', **flags):
    """The entries of a set, after `init`. The key ``labelled`` gives those of ``--target-labels``."""
    init(**{**BLOB_FOLDERS, 'classes': BLOB_CLASSES, **flags}, force=True)
    cfg = Config.fromfile('adapt.py')
    settings = cfg.target_dataloader.dataset.labelled if key == 'labelled' else cfg[key].dataset
    return entries(DATASETS.build(settings.get('dataset', settings)))


def assert_labels(infos, wanted, slack=0):
    assert len(infos) == len(wanted)
    for info, labels in zip(infos, wanted, strict=True):
        assert (load_label(info) != labels).mean() <= slack


def command(*words, **environment):
    """Run a program to success, and return what it printed."""
    environment = {**os.environ, 'PYTHON': sys.executable, **environment}
    done = subprocess.run(list(map(str, words)), env=environment, capture_output=True, text=True, timeout=400)
    assert done.returncode == 0, done.stdout[-3000:] + done.stderr[-3000:]
    return done.stdout


def free_port():
    with socket.socket() as probe:
        probe.bind(('127.0.0.1', 0))
        return str(probe.getsockname()[1])


@HOOKS.register_module()
class Saboteur(Hook):
    """On one rank, sends a signal or fails at an iteration, or just before a file takes its name."""

    def __init__(self, at, action='SIGKILL', rank=0):
        self.at, self.action, self.rank = at, action, rank
        self.watch_files()

    def strike(self):
        if self.action == 'fail':
            raise RuntimeError('sabotage')
        # The whole group, as a scheduler does, so that loader workers get the signal too.
        assert os.getpgrp() == os.getpid(), 'only for a process that run_processes started'
        os.killpg(os.getpid(), getattr(signal, self.action))

    def watch_files(self):
        replace = os.replace

        def replace_or_strike(partial, path):
            if str(path).endswith(self.at):
                os.truncate(partial, os.path.getsize(partial) // 2)
                self.strike()
            replace(partial, path)

        if isinstance(self.at, str) and get_rank() == self.rank:
            os.replace = replace_or_strike

    def before_train_iter(self, runner, batch_idx, data_batch=None):
        if runner.iter == self.at and get_rank() == self.rank:
            self.strike()


def sabotage(at, action='SIGKILL', rank=0):
    return {'custom_hooks': [dict(type='Saboteur', at=at, action=action, rank=rank)]}


@HOOKS.register_module()
class KeepEachRanksWeights(Hook):
    def after_train_epoch(self, runner):
        phase = runner.train_loop.progress.running['name']
        torch.save(runner.train_loop.model.state_dict(), Path(runner.work_dir, f'{phase}_rank{get_rank()}.pt'))


def _rank_main(work_dir, changes, environment):
    os.setsid()
    os.environ.update(environment)
    try:
        train(smoke_config(work_dir, changes))
    except CAGError as error:
        Path(work_dir, f'error{environment.get("RANK", 0)}.txt').write_text(str(error))
        sys.exit(1)


# Real processes that can be killed, without paying for the imports each time.
_FORKSERVER = multiprocessing.get_context('forkserver')
_FORKSERVER.set_forkserver_preload(
    ['mmseg_cag', 'torch._dynamo', 'mmseg.engine', 'mmseg.evaluation', 'mmseg.visualization']
)


def run_processes(work_dir, changes, ranks=1):
    """Train the smoke config in new processes, and return their exit codes. ``work_dir`` may differ by rank."""
    folders = work_dir if isinstance(work_dir, list) else [work_dir] * ranks
    shared = {'MASTER_ADDR': '127.0.0.1', 'MASTER_PORT': free_port(), 'WORLD_SIZE': str(ranks)}
    changes = {**changes, 'launcher': 'pytorch' if ranks > 1 else 'none'}
    processes = [
        _FORKSERVER.Process(
            target=_rank_main, args=(folder, changes, {**shared, 'RANK': str(rank), 'LOCAL_RANK': str(rank)})
        )
        for rank, folder in enumerate(folders)
    ]
    for process in processes:
        process.start()
    try:
        for process in processes:
            process.join(240)
        codes = [process.exitcode for process in processes]
        assert None not in codes, 'a rank hangs'
        return codes
    finally:
        for process in processes:
            process.kill()
