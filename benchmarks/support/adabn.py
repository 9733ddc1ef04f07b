"""Score a run's phases with BatchNorm's statistics taken from unlabelled target crops (AdaBN; Li et al., 2016).

A method that trains BatchNorm on both domains gets this for nothing, so it is the baseline to hold it against.
"""

import argparse
import tempfile
from pathlib import Path

import torch
from torch.nn.modules.batchnorm import _BatchNorm

from mmseg_cag.api.configs import load_config
from mmseg_cag.api.running import build_runner
from mmseg_cag.engine.optim import amp_dtype, autocast
from mmseg_cag.engine.running.batches import Batches, Stream
from mmseg_cag.storage.checkpoints import load_network, read_checkpoint
from mmseg_cag.storage.work_dir import WorkDir

_BATCHES = 24


def scores(files: WorkDir, folder: str) -> dict[str, float]:
    cfg = load_config(files.config)
    cfg.merge_from_dict({'work_dir': folder, 'resume': False, 'launcher': 'none', 'log_level': 'ERROR'})
    runner = build_runner(cfg)
    loop, found = runner.build_loops(), {}
    model, batches = loop.model, Batches([Stream(loop.domains.target, 1, loop.domains.batch_sizes[1])], 0, 1)
    model.use_fast_paths()
    crops = [model.data_preprocessor(batches[step], True)['inputs'] for step in range(_BATCHES)]
    for phase in files.phases():
        load_network(model, read_checkpoint(files.model(phase)), files.model(phase))
        for norm in model.train().modules():
            if isinstance(norm, _BatchNorm):
                norm.reset_running_stats()
                norm.momentum = None  # a plain mean over the batches
        with torch.no_grad(), autocast(amp_dtype(cfg.optim_wrapper)):
            for images in crops:
                model.features_and_logits(images)
            found[phase] = runner.val_loop.run()['mIoU']
    return found


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('work_dirs', type=Path, nargs='+', metavar='WORK_DIR', help='of finished runs')
    for work_dir in parser.parse_args(words).work_dirs:
        with tempfile.TemporaryDirectory() as folder:
            found = scores(WorkDir(work_dir), folder)
        print(f'{work_dir}:', ', '.join(f'{phase} {score:.1f}' for phase, score in found.items()))
