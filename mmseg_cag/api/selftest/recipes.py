"""The two recipes of the self-test: shipped configs, on tiny networks with random weights, and generated scenes."""

from pathlib import Path

import torch
from mmengine.config import Config
from mmseg.registry import MODELS

from ...config_files import config_path
from ...records import NewSettings

RECIPES = {'paper': "the paper's step", 'default': 'the default recipe'}
STAGE_STEPS = 4
_CLASSES, _SIZE = 6, (64, 96)


def _scenes(folder: Path) -> NewSettings:
    load, pack = [{'type': 'LoadImageFromFile'}, {'type': 'LoadAnnotations'}], {'type': 'PackSegInputs'}
    steps = [*load, {'type': 'RandomScaledCrop', 'crop_size': (64, 64)}, {'type': 'RandomFlip', 'prob': 0.5}, pack]
    scenes = {'type': 'GeneratedStreetsDataset', 'size': _SIZE, 'count': 8, 'data_root': str(folder), 'pipeline': steps}
    val = {**scenes, 'split': 'val', 'count': 2, 'pipeline': [*load, pack]}
    return {
        'train_dataloader': {'batch_size': 2, 'num_workers': 1, 'dataset': {**scenes, 'split': 'source'}},
        'target_dataloader': {'batch_size': 2, 'dataset': {**scenes, 'split': 'target'}},
        'val_dataloader': {'batch_size': 1, 'sampler': {'type': 'DefaultSampler', 'shuffle': False}, 'dataset': val},
        'test_dataloader': None,
        'val_evaluator': {'type': 'ClassIoUMetric'},
    }


def _paper() -> NewSettings:
    return {
        'model.backbone': {'depth': 18, 'stem_channels': 8, 'base_channels': 8, 'multi_grid': None},
        'model.decode_head': {'in_channels': 64, 'channels': 16, 'c1_in_channels': 8, 'c1_channels': 8},
        'model.discriminator.channels': (8, 8),
        'optim_wrapper.optimizer.lr': 0.05,
        'auto_scale_lr': None,
        'train_cfg.warmup': {'iters': 1, 'lr': 1e-3},
        'train_cfg.stage.lr': 1e-3,
    }


def _default() -> NewSettings:
    size, random = (
        {'width': 64, 'depth': 2, 'hidden': 64, 'places': 4},
        {'type': 'Xavier', 'layer': ['Linear', 'Conv2d']},
    )
    return {
        'model.backbone': {'imagenet': False, 'out_indices': (0, 1, 2)},
        'model.decode_head': {
            'in_channels': [16, 24, 40],
            'in_index': [0, 1, 2],
            'widths': (8, 8, 16),
            'context_level': 2,
        },
        'model.partner.backbone.encoder': {
            'size': {'_delete_': True, **size},
            'out_indices': (0, 1),
            'init_cfg': random,
        },
        'train_cfg.pretrain.ramp': 0,
        'train_cfg.stage.ramp': 0,
        'default_hooks.anchors.modes': 2,
        'default_hooks.anchors.mixture': {'type': 'TargetMixture'},  # as `init` writes it
    }


def tiny_config(recipe: str, gpu: bool, folder: Path, name: str, amp: bool = False) -> Config:
    """A run of all the recipe's phases, in ``folder/name``. ``gpu`` takes the default recipe's form for GPUs."""
    file = 'gta2cs' if recipe == 'paper' else 'ensemble_gpu' if gpu else 'ensemble_cpu'
    cfg = Config(
        {**Config.fromfile(config_path(f'cag/{file}.py')).to_dict(), **_scenes(folder)}, format_python_code=False
    )
    cfg.merge_from_dict(_paper() if recipe == 'paper' else _default())
    cfg.merge_from_dict(
        {
            'work_dir': str(folder / name),
            'randomness.seed': 0,
            'log_level': 'ERROR',
            'env_cfg.allow_tf32': False,  # its rounding would hide a real difference from the CPU
            'model.decode_head.num_classes': _CLASSES,
            'optim_wrapper.type': 'AmpOptimWrapper' if amp else 'OptimWrapper',
            'train_cfg': {'pretrain': {'iters': 24}, 'stage': {'iters': STAGE_STEPS}, 'num_stages': 1},
            'default_hooks.anchors': {'relative_margin': 0.1, 'prob_threshold': 0.4},
            'default_hooks.report': None,
        }
    )
    return cfg


def fill_cache(cfg: Config, cache: Path) -> None:
    """Put random weights into the ``$TORCH_HOME`` ``cache``, as if the backbone's had been downloaded.

    The config keeps its address, so the ranks load it in the way that a real run does.
    """
    settings = dict(cfg.model.backbone)
    if (address := (settings.pop('init_cfg', None) or {}).get('checkpoint')) is not None:
        torch.manual_seed(0)
        backbone, path = MODELS.build(settings), cache / 'hub/checkpoints' / address.rpartition('/')[2]
        backbone.init_weights()
        path.parent.mkdir(parents=True, exist_ok=True)
        torch.save(backbone.state_dict(), path)


def stage_from(cfg: Config, checkpoint: Path) -> Config:
    """``cfg`` as one stage from ``checkpoint``, without dropout or augmentation, which differ by device."""
    cfg.merge_from_dict({'load_from': str(checkpoint), 'val_dataloader': None, 'model.decode_head.dropout_ratio': 0})
    cfg.merge_from_dict({'train_cfg': {'pretrain': None, 'warmup': None, 'stage': {'augment': None, 'iters': 1}}})
    cfg.merge_from_dict({f'default_hooks.{name}': None for name in ('trust', 'assessment')})
    if 'partner' in cfg.model:
        cfg.merge_from_dict({'model.partner': {'backbone': {'dropout': 0}, 'decode_head': {'dropout_ratio': 0}}})
    else:
        cfg.model.decode_head.inner_dropout = 0
    return cfg
