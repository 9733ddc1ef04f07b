"""For each large config at its own settings: whether a short run is healthy, and the peak memory of a step."""

import argparse
import copy
import json
import re
import tempfile
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

import numpy as np
import torch
from huggingface_hub import hf_hub_download
from measure import peak_bytes, peak_bytes_dry
from mmengine.config import Config
from safetensors.torch import load_file
from torch import Tensor, nn

from mmseg_cag import CAGError, config_path
from mmseg_cag.api.running import build_runner
from mmseg_cag.datasets import GeneratedStreetsDataset
from mmseg_cag.engine.running.trainer import PhaseTrainer
from mmseg_cag.storage.files import read_arrays, read_json

CONFIGS = (
    'gta2cs', 'gta2cs_release', 'gta2cs_deeplabv2', 'gta2cs_hrnet_w48', 'gta2cs_segformer_b5', 'gta2cs_plus',
    'auto_gpu', 'gta2cs_dacs', 'gta2cs_daformer', 'gta2cs_mic',
)  # fmt: skip
_SMALL, _SCENES = (64, 96), 4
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


def resnet_weights(backbone: nn.Module) -> dict[str, Tensor]:
    """ResNet-50's, from ImageNet. Each block that it lacks repeats its last one, faintly."""
    state = load_file(hf_hub_download('timm/resnet50.a1_in1k', 'model.safetensors'))
    return {
        key: state[key]
        if key in state
        else state[re.sub(r'^layer3\.\d+', 'layer3.5', key)] * (0.1 if key.endswith(('bn3.weight', 'bn3.bias')) else 1)
        for key in backbone.state_dict()
    }


def with_backbone(cfg: Config, weights: Callable[[nn.Module], Mapping[str, Tensor]], path: Path) -> str:
    """Writes a checkpoint of a new network whose backbone has ``weights``."""
    model = build_runner(cfg).model
    model.init_weights()
    model.backbone.load_state_dict(weights(model.backbone))
    torch.save(model.state_dict(), path)
    return str(path)


def fitted(name: str, folder: Path, iters: int) -> Any:
    """The runner of a network that has learnt the scenes. AdamW gets there in steps where the config takes days."""
    cfg = on_scenes(name, folder, _SMALL, _SCENES)
    cfg.work_dir, cfg.auto_scale_lr, cfg.train_dataloader.batch_size = str(folder / 'fitted'), None, 2
    real = cfg.model.backbone.type == 'ResNet'
    rates = {'custom_keys': {'backbone': {'lr_mult': 0 if real else 0.1}}}
    cfg.optim_wrapper = {'optimizer': {'type': 'AdamW', 'lr': 2e-3, 'fused': True}, 'paramwise_cfg': rates}
    phase = {'iters': iters, 'ramp': 5, 'freeze_bn': 'backbone' if real else 'none'}
    cfg.train_cfg = {'type': 'CAGTrainLoop', 'pretrain': phase}
    if real:
        cfg.load_from = with_backbone(cfg, resnet_weights, folder / 'imagenet.pth')
    runner = build_runner(cfg)
    runner.train()
    return runner


def health(name: str, folder: Path, iters: int) -> dict[str, Any]:
    """The first phase begins with a new head. The others begin with a fitted one, as after a whole first phase."""
    cfg, trained = on_scenes(name, folder, _SMALL, _SCENES), fitted(name, folder, 2 * iters)
    if 'thing_features' in cfg.train_cfg.stage.losses:
        cfg.train_cfg.stage.losses.thing_features.classes = [5]
    cfg.train_cfg.num_stages = 1
    for hook in ('verdict', 'calibration'):
        cfg.default_hooks.pop(hook, None)
    given = {phase: cfg.train_cfg.get(phase) for phase in ('pretrain', 'warmup', 'stage')}
    phases = [phase for phase, settings in given.items() if settings and settings.get('iters') != 0]
    for phase in phases:
        # A ramp is cut to about the share of the phase that it has at full length.
        cfg.train_cfg[phase].update(iters=iters, ramp=min(cfg.train_cfg[phase].get('ramp', 0), iters // 16))
    new_head = with_backbone(cfg, lambda _: trained.model.backbone.state_dict(), folder / 'new_head.pth')
    found: dict[str, Any] = {}
    for start, own in ((new_head, phases[:1]), (str(trained.files.model('pretrain')), phases[1:])):
        if own:
            part = copy.deepcopy(cfg)
            part.merge_from_dict({f'train_cfg.{phase}': None for phase in phases if phase not in own})
            part.load_from, part.work_dir = start, str(folder / own[0])
            found |= outcome(part)
    return found


def outcome(cfg: Config) -> dict[str, Any]:
    """Each phase's mean loss over its first and last quarter, and the shares active by anchor and by probability."""
    runner = build_runner(cfg)
    try:
        runner.train()
    except CAGError as error:
        return {'error': str(error)}
    found: dict[str, Any] = {}
    for phase in runner.files.phases():
        losses = [point['loss'] for point in read_json(runner.files.curves(phase))['points']]
        quarter = max(len(losses) // 4, 1)
        found[phase] = [round(float(np.mean(part)), 2) for part in (losses[:quarter], losses[-quarter:])]
    if runner.files.labelling('stage1').exists():
        pairs = read_arrays(runner.files.labelling('stage1'))['pairs']
        found['active'] = [round(1 - float(counts[-1] / pairs.sum()), 2) for counts in (pairs.sum(1), pairs.sum(0))]
    return found


def memory(name: str, folder: Path, dry: bool) -> dict[str, Any]:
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
    return {'GiB': round((resident + measure(lambda: trainer.step(batch, 0, False))) / 2**30, 1)}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument('what', choices=('health', 'memory'))
    parser.add_argument('--configs', nargs='+', default=CONFIGS)
    parser.add_argument('--iters', type=int, default=32, help='of each phase, for health')
    parser.add_argument('--dry', action='store_true', help='for memory: skip convolutions and matrix products')
    args = parser.parse_args()
    for name in args.configs:
        with tempfile.TemporaryDirectory() as folder:
            found = (
                health(name, Path(folder), args.iters)
                if args.what == 'health'
                else memory(name, Path(folder), args.dry)
            )
        print(name, json.dumps(found), flush=True)


if __name__ == '__main__':
    main()
