"""The start of gta2cs.py on as many names as GTA5 and Cityscapes have, and its loading, beside stock mmseg's.

The names are links to a few generated files of the true sizes. Each start has a process of its own, random weights
and a tiny crop, so that a CPU's step does not drown it. Stock mmseg imports this package too, for its mends.
"""

import argparse
import collections
import itertools
import os
import re
import resource
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import cv2
import numpy as np
from mmengine.config import Config
from mmengine.registry import init_default_scope
from mmseg.registry import DATASETS
from PIL import Image

from mmseg_cag import config_path
from mmseg_cag.api.exporting import stock_model
from mmseg_cag.datasets.benchmarks import CITYSCAPES_IDS, GTA5Dataset
from mmseg_cag.datasets.generated import draw_scene
from mmseg_cag.engine.running.batches import Stream
from mmseg_cag.engine.running.domains import Domains
from mmseg_cag.methods.cag.dataset import PseudoLabelDataset
from mmseg_cag.storage.pseudo_labels import write_pseudo_labels
from mmseg_cag.storage.work_dir import WorkDir

GTA5_IMAGES, CITYSCAPES_IMAGES = 24_966, {'train': 2975, 'val': 500}
_SCENES, _CITIES = 4, 18
_TO_THE_FIRST_STEP = """
import os, sys, time
import mmseg_cag
from mmengine.config import Config
from mmengine.hooks import Hook
from mmseg.registry import RUNNERS

class Stop(Hook):
    def after_train_iter(self, *args, **kwargs):
        print(imported, flush=True)
        os._exit(0)

imported, cfg = time.process_time(), Config.fromfile(sys.argv[1])
runner = RUNNERS.get(cfg.runner_type).from_cfg(cfg)
runner.register_hook(Stop())
runner.train()
"""


def _scenes(folder: Path, size: tuple[int, int]) -> list[tuple[Path, Path]]:
    """Images, and their labels with a palette, as GTA5's have."""
    folder.mkdir(parents=True)
    pairs = [(folder / f'{index}.png', folder / f'{index}_ids.png') for index in range(_SCENES)]
    for index, (image_path, label_path) in enumerate(pairs):
        image, labels = draw_scene((index,), size, dusk=False)
        Image.fromarray(image).save(image_path, compress_level=1)
        ids = Image.fromarray(np.array(CITYSCAPES_IDS, np.uint8)[labels])
        ids.putpalette(np.resize(GTA5Dataset.METAINFO['palette'], 35 * 3).tolist())
        ids.save(label_path)
    return pairs


def _link(file: Path, name: Path) -> None:
    name.parent.mkdir(parents=True, exist_ok=True)
    os.link(file, name)


def lay_out(root: Path) -> None:
    scenes = _scenes(root / 'scenes/gta', (1052, 1914))
    for index in range(GTA5_IMAGES):
        for file, folder in zip(scenes[index % _SCENES], ('images', 'labels'), strict=True):
            _link(file, root / f'gta/{folder}/{index + 1:05}.png')
    scenes = _scenes(root / 'scenes/cityscapes', (1024, 2048))
    for split, count in CITYSCAPES_IMAGES.items():
        for index in range(count):
            (image, label), city = scenes[index % _SCENES], f'city{index % _CITIES}'
            name = f'{split}/{city}/{city}_{index:06}_000019'
            _link(image, root / f'cityscapes/leftImg8bit/{name}_leftImg8bit.png')
            _link(label, root / f'cityscapes/gtFine/{name}_gtFine_labelIds.png')


def _our_config(folder: Path) -> Config:
    cfg = Config.fromfile(config_path('cag/gta2cs.py'))
    cfg.merge_from_dict({'work_dir': str(folder), 'log_level': 'ERROR', 'train_dataloader.num_workers': 0})
    cfg.model.backbone.init_cfg = None
    return cfg


def _stock_config(ours: Config) -> Config:
    """The same network and files, for mmseg's own runner, segmentor and datasets."""
    steps = [
        {'type': 'LoadImageFromFile'},
        {'type': 'LoadAnnotations'},
        {'type': 'RandomResize', 'scale': (2200, 2200), 'ratio_range': (0.5, 1.5), 'keep_ratio': True},
        {'type': 'RandomCrop', 'crop_size': (512, 896)},
        {'type': 'RandomFlip', 'prob': 0.5},
        {'type': 'PackSegInputs'},
    ]
    source = {
        'type': 'CityscapesDataset',
        'data_root': ours.train_dataloader.dataset.data_root,
        'data_prefix': {'img_path': 'images', 'seg_map_path': 'labels'},
        'img_suffix': '.png',
        'seg_map_suffix': '.png',
        'pipeline': steps,
    }
    val = {**ours.val_dataloader.dataset, 'type': 'CityscapesDataset', 'seg_map_suffix': '_gtFine_labelIds.png'}
    kept = {key: ours[key] for key in ('default_scope', 'work_dir', 'log_level', 'optim_wrapper', 'val_cfg')}
    return Config(
        {
            **kept,
            'runner_type': 'Runner',
            'model': stock_model(ours.model),
            'train_dataloader': {**ours.train_dataloader, 'dataset': source},
            'val_dataloader': {**ours.val_dataloader, 'dataset': val},
            'val_evaluator': {'type': 'IoUMetric'},
            'train_cfg': {'type': 'IterBasedTrainLoop', 'max_iters': 90_000},
        }
    )


def _start(cfg: Config, file: Path, tracer: tuple[str, ...] = ()) -> tuple[float, float]:
    """The CPU-seconds up to the end of the first step, and how many of them went on imports."""
    cfg.train_dataloader.batch_size = 2  # the head's pooled branch has a BatchNorm
    cfg.train_dataloader.dataset.pipeline[-3].crop_size = (64, 64)
    cfg.dump(file)
    before = resource.getrusage(resource.RUSAGE_CHILDREN)
    words = [*tracer, sys.executable, '-c', _TO_THE_FIRST_STEP, str(file)]
    printed = subprocess.run(words, stdout=subprocess.PIPE, check=True).stdout
    after = resource.getrusage(resource.RUSAGE_CHILDREN)
    return after.ru_utime + after.ru_stime - before.ru_utime - before.ru_stime, float(printed.split()[-1])


def _calls(cfg: Config, folder: Path, data: Path) -> dict[str, int]:
    """The system calls of a start that name a file or folder of the data."""
    trace = folder / 'trace.txt'
    _start(cfg, folder / 'config.py', ('strace', '-f', '--seccomp-bpf', '-e', 'trace=%file', '-o', str(trace)))
    counts: collections.Counter[str] = collections.Counter()
    for line in trace.read_text().splitlines():
        if str(data) in line:
            opening = re.search(r'\bopen(at)?\(', line)
            kind = 'listings' if 'O_DIRECTORY' in line else 'opens' if opening else 'stats'
            counts['failed stats' if 'ENOENT' in line else kind] += 1
    return dict(counts)


def loading_seconds(folder: Path, steps: int) -> dict[str, float]:
    """The CPU-seconds of a sample of the source, of the target with stored pseudo-labels, and of stock mmseg's."""
    cfg = _our_config(folder)
    init_default_scope(cfg.default_scope)
    cv2.setNumThreads(0)  # as in a worker
    domains, labelled = Domains(cfg, WorkDir(folder)), range(_SCENES)
    assert isinstance(domains.target, PseudoLabelDataset)
    for index in labelled:
        labels = draw_scene((index,), (256, 512), dusk=False)[1]
        write_pseudo_labels(domains.target.label_path(folder, index), np.stack([labels, labels]), 'generated')
    domains.target.use_labels(folder, 'generated', labelled)
    stock = DATASETS.build(_stock_config(cfg).train_dataloader.dataset)
    datasets = {'source': domains.source, 'target': domains.target, 'stock': stock}
    streams = {name: Stream(dataset, seed=0, batch_size=1) for name, dataset in datasets.items()}
    means = dict.fromkeys(streams, 0.0)
    for step, name in itertools.product(range(steps), streams):
        began = time.process_time()
        streams[name].sample(step)
        means[name] += (time.process_time() - began) / steps
    return means


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('--strace', action='store_true', help='also count the system calls on the data')
    parser.add_argument('--steps', type=int, default=40, help='of loading')
    args = parser.parse_args(words)
    with tempfile.TemporaryDirectory() as temporary:
        folder = Path(temporary)
        lay_out(data := folder / 'data')
        os.environ['CAG_DATA'] = str(data)

        def configs(run: str) -> dict[str, Config]:
            stock = _stock_config(_our_config(folder / run / 'stock'))
            return {'stock mmseg': stock, 'gta2cs.py': _our_config(folder / run / 'ours')}

        starts = {name: _start(cfg, folder / 'config.py') for name, cfg in configs('timed').items()}
        for name, (total, imports) in starts.items():
            print(f'{name}: {total:.1f} CPU-seconds to the end of the first step, {imports:.1f} of them on imports')
        print(f'start: {starts["gta2cs.py"][0] / starts["stock mmseg"][0]:.2f} of stock mmseg (target: at most 2)')
        for name, cfg in configs('traced').items() if args.strace else ():
            print(f'{name}: {_calls(cfg, folder, data)}')
        loading = loading_seconds(folder / 'loading', args.steps)
    step = loading['source'] + loading['target']
    print(', '.join(f'{name} sample: {seconds:.3f}' for name, seconds in loading.items()), 'CPU-seconds')
    print(f'loading: {step:.3f} CPU-seconds a step, {step / (2 * loading["stock"]):.2f} of two stock samples')
