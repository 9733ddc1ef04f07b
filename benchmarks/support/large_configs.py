"""A large config at its own sizes, on generated scenes: a few steps of every phase on two ranks, and peak memory."""

import argparse
import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from typing import Any

import numpy as np
from mmengine.config import Config
from PIL import Image

from mmseg_cag import config_path
from mmseg_cag.api.running import build_runner
from mmseg_cag.datasets import GeneratedStreetsDataset
from mmseg_cag.datasets.benchmarks import CITYSCAPES_IDS
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.engine.running.trainer import PhaseTrainer
from mmseg_cag.storage.files import read_json

from .measure import peak_bytes, peak_bytes_dry

_STEPS = [{'type': step} for step in ('LoadImageFromFile', 'LoadAnnotations', 'PackSegInputs')]


def on_scenes(name: str, folder: Path, size: tuple[int, int], count: int) -> Config:
    """The config on generated scenes of ``size``, with nothing to download."""
    cfg = Config.fromfile(config_path(f'cag/{name}.py'))
    scenes = {
        'type': 'GeneratedStreetsDataset',
        'size': size,
        'count': count,
        'data_root': str(folder),
        'pipeline': _STEPS,
    }
    cfg.train_dataloader.update(num_workers=0)
    cfg.train_dataloader.dataset = {**scenes, 'split': 'source'}
    cfg.target_dataloader.dataset = {'type': 'PseudoLabelDataset', 'dataset': {**scenes, 'split': 'target'}}
    cfg.val_dataloader = cfg.test_dataloader = cfg.pass_scales = cfg.test_pipeline = None
    cfg.model.backbone.init_cfg = None
    cfg.model.decode_head.num_classes = len(GeneratedStreetsDataset.METAINFO['classes'])
    cfg.merge_from_dict({'work_dir': str(folder / 'run'), 'log_level': 'ERROR', 'randomness.seed': 0})
    return cfg


def step_gibibytes(name: str, folder: Path, dry: bool) -> float:
    """Tensors alone, in a stage's step at the config's own crop and batch: a GPU's runtime needs about 1 GiB more."""
    crop = Config.fromfile(config_path(f'cag/{name}.py')).get('crop_size', (512, 512))
    cfg = on_scenes(name, folder, crop, 1)
    cfg.model.decode_head.num_classes = 19
    runner = build_runner(cfg)
    loop = runner.train_loop
    if loop.phases[-1].objective.needs.initial_backbone:
        loop.model.remember_backbone()
    trainer = PhaseTrainer(runner, loop.model, loop.phases[-1])
    trainer._class_weights = None  # they are for the scenes' six classes
    batch = trainer.start(loop.domains, 0, 10**6, [0, 0])[0]
    weights = list(loop.model.parameters())
    states = sum(weight.nbytes for weight in weights if weight.requires_grad) * (
        2 if 'Adam' in cfg.optim_wrapper.optimizer.type else 1
    )
    resident = states + sum(weight.nbytes for weight in weights)
    measure = peak_bytes_dry if dry else peak_bytes
    return round((resident + measure(lambda: trainer.step(batch, 0, False))) / 2**30, 1)


def write_benchmark_files(root: Path) -> None:
    """Two of each, in the layout and at the sizes of GTA5 and Cityscapes."""
    for index in range(2):
        name = f'city/city_{index:06}_000019'
        files = {
            (1052, 1914): [(f'gta/images/{index}.png', f'gta/labels/{index}.png')],
            (1024, 2048): [
                (
                    f'cityscapes/leftImg8bit/{split}/{name}_leftImg8bit.png',
                    f'cityscapes/gtFine/{split}/{name}_gtFine_labelIds.png',
                )
                for split in ('train', 'val')
            ],
        }
        for size, pairs in files.items():
            image, labels = draw_scene((index,), size, dusk=size[1] == 2048)
            for paths in pairs:
                for path, pixels in zip(paths, (image, np.array(CITYSCAPES_IDS, np.uint8)[labels % 19]), strict=True):
                    (root / path).parent.mkdir(parents=True, exist_ok=True)
                    Image.fromarray(pixels).save(root / path, compress_level=1)


def on_two_ranks(name: str, folder: Path) -> dict[str, Any]:
    """One step of each phase through dist_train.sh, from random weights."""
    write_benchmark_files(folder / 'data')
    options = [f'train_cfg.{phase}.iters=1' for phase in ('pretrain', 'warmup', 'stage')]
    options += ['train_cfg.num_stages=2', 'model.backbone.init_cfg=None', 'train_dataloader.num_workers=1']
    words = [Path(config_path()).parent / 'tools/dist_train.sh', config_path(f'cag/{name}.py'), '2']
    environment = {**os.environ, 'CAG_DATA': str(folder / 'data'), 'PYTHON': sys.executable, 'OMP_NUM_THREADS': '1'}
    words += ['--work-dir', folder / 'run', '--cfg-options', *options]
    subprocess.run(list(map(str, words)), env=environment, check=True)
    phases = [phase['name'] for phase in read_json(folder / 'run/summary.json')['phases']]
    return {'phases': phases, 'GiB of a rank': round(resource.getrusage(resource.RUSAGE_CHILDREN).ru_maxrss / 2**20, 1)}


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--configs', nargs='+', default=['gta2cs'])
    parser.add_argument('--only', choices=('memory', 'ranks'))
    parser.add_argument('--dry', action='store_true', help='for memory: skip convolutions and matrix products')
    args = parser.parse_args(words)
    for name in args.configs:
        with tempfile.TemporaryDirectory() as folder:
            if args.only != 'memory':
                print(name, on_two_ranks(name, Path(folder)), flush=True)
            if args.only != 'ranks':
                print(
                    name, step_gibibytes(name, Path(folder, 'step'), args.dry), 'GiB of tensors in a step', flush=True
                )
