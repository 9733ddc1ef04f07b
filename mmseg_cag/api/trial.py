"""Try a config on a few of its images, to find what `train` would fail on."""

import copy
import os
from collections.abc import Mapping
from pathlib import Path

import torch
from mmengine.config import Config
from mmengine.dataset import pseudo_collate
from mmengine.structures import PixelData
from mmseg.registry import DATASETS

from ..datasets.target import build_target
from ..datasets.union import members
from ..engine import CAGRunner
from ..engine.optim import autocast
from ..engine.running.terminal import one_line
from ..engine.running.trainer import PhaseTrainer
from ..engine.running.weights import fetch_weights, with_new_members
from ..equations.selection import evenly
from ..errors import CAGError
from ..records import Batch, NewSettings, Settings, kind_of
from ..storage.checkpoints import check_class_order, fitting_state, read_checkpoint
from ..storage.temporary import TemporaryFolder
from .running import build_runner

_TRIAL_IMAGES, _TRIAL_SIDE = 4, 128


def _few(settings: Settings, count: int, target: bool) -> NewSettings:
    if 'datasets' in settings:
        share = -(-count // len(settings['datasets']))
        return {**settings, 'datasets': [_few(inner, share, target) for inner in settings['datasets']]}
    if 'dataset' in settings:
        kept = {key: value for key, value in settings.items() if key != 'labelled'}
        return {**kept, 'dataset': _few(settings['dataset'], count, target)}
    if settings.get('indices') is not None and not isinstance(settings['indices'], int):
        return {**settings, 'indices': list(settings['indices'])[:count]}
    dataset = build_target(settings) if target else DATASETS.build(dict(members(settings)[0].settings))
    return {**settings, 'indices': evenly(len(dataset), count)}


def on_few_images(cfg: Config, count: int, work_dir: str) -> Config:
    """``cfg`` as a new, quiet run of one process, on about ``count`` images of each set."""
    small = Config(copy.deepcopy(cfg.to_dict()), format_python_code=False)
    for key in ('train_dataloader', 'target_dataloader', 'val_dataloader'):
        if small.get(key) is not None:
            small[key]['dataset'] = _few(small[key]['dataset'], count, key == 'target_dataloader')
    if small.get('visualizer'):
        small.visualizer.vis_backends = [{'type': 'LocalVisBackend'}]  # a trial is not for an online logger
    small.merge_from_dict({'work_dir': work_dir, 'resume': False, 'launcher': 'none', 'log_style': 'line'})
    return small


def _cut(batch: Batch) -> Batch:
    part = (..., slice(0, _TRIAL_SIDE), slice(0, _TRIAL_SIDE))
    samples = copy.deepcopy(batch['data_samples'])
    for sample in samples:
        sample.gt_sem_seg = PixelData(data=sample.gt_sem_seg.data[part])
    return {'inputs': [image[part] for image in batch['inputs']], 'data_samples': samples}


def _check_weights(runner: CAGRunner) -> None:
    loop, start = runner.train_loop, runner.cfg.get('load_from')
    fetch_weights(runner.cfg, loop.model)
    if start and '://' not in start:
        weights = read_checkpoint(Path(start).expanduser())
        fitting_state(loop.model, with_new_members(loop.model, weights, loop.phases[0]), start)
        check_class_order(weights, loop.domains.classes, start)
    elif not start:
        given = loop.model.backbone.init_cfg
        path = given.get('checkpoint') if isinstance(given, Mapping) else None
        if given is None:
            loop.model.backbone.init_weights()
        elif path and ':' not in os.path.splitdrive(path)[1]:
            read_checkpoint(Path(path).expanduser())


@torch.no_grad()
def _try_phases(runner: CAGRunner) -> None:
    loop = runner.train_loop
    model, tried = loop.model, []
    model.remember_backbone()
    for phase in loop.phases:
        if phase.objective in tried:
            continue
        tried.append(phase.objective)
        trainer = PhaseTrainer(runner, model, phase)
        batch = trainer.start(loop.domains, 0, 1, [0, 0])[0]
        with autocast(trainer.optim_wrapper.dtype):
            try:
                model(**model.data_preprocessor(_cut(batch), True), mode='loss')
            except (AssertionError, RuntimeError, ValueError):  # some networks take their crop size only
                model(**model.data_preprocessor(batch, True), mode='loss')
        trainer.close()
    if runner.val_loop is not None:
        item = runner.val_loop.dataloader.dataset[0]
        if 'gt_sem_seg' not in item['data_samples']:
            raise CAGError('The pipeline of val_dataloader loads no labels. Add LoadAnnotations to it.')
        model.data_preprocessor(pseudo_collate([item]))


def trial_faults(cfg: Config) -> list[str]:
    """Build all that `train` builds, and take one batch through the losses of each phase."""
    if kind_of({'type': cfg.get('runner_type', '')}) != 'CAGRunner' or cfg.get('train_cfg') is None:
        return []
    with TemporaryFolder() as folder:
        try:
            runner = build_runner(on_few_images(cfg, _TRIAL_IMAGES, folder))
            with one_line(True):
                loop = runner.build_loops()
                loop.domains.check_settings(runner.val_loop.dataloader.dataset if runner.val_loop else None)
                loop.plan(resume=False)
                _check_weights(runner)
                _try_phases(runner)
        except CAGError as error:
            return [str(error)]
        except Exception as error:  # whatever it is, training would die of it
            return [f'A trial step of this config fails with {type(error).__name__}: {error}. `train` shows where.']
    return []
