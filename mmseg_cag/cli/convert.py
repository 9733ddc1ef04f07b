"""``mmseg-cag convert``"""

import argparse
import re
from collections.abc import Mapping
from pathlib import Path

import torch
from mmseg.datasets import CityscapesDataset
from mmseg.registry import MODELS
from torch import Tensor

from ..api.configs import load_config
from ..config_files import config_path
from ..errors import CAGError
from ..storage.checkpoints import INPUT_KEYS, fitting_state, read_checkpoint, save_checkpoint

_HEAD_NAMES = {
    **{f'aspp.aspp{n + 1}.atrous_conv': f'aspp_modules.{n}.conv' for n in range(4)},
    **{f'aspp.aspp{n + 1}.bn': f'aspp_modules.{n}.bn' for n in range(4)},
    'aspp.global_avg_pool.1': 'image_pool.1.conv',
    'aspp.global_avg_pool.2': 'image_pool.1.bn',
    'aspp.conv1': 'bottleneck.conv',
    'aspp.bn1': 'bottleneck.bn',
    'decoder.conv1': 'c1_bottleneck.conv',
    'decoder.bn1': 'c1_bottleneck.bn',
    'decoder.last_conv.0': 'refine.0.conv',
    'decoder.last_conv.1': 'refine.0.bn',
    'decoder.last_conv.4': 'refine.1.conv',
    'decoder.last_conv.5': 'refine.1.bn',
    'decoder.last_conv.8': 'conv_seg',
}


def rename(state: Mapping[str, Tensor]) -> dict[str, Tensor]:
    renamed = {}
    for key, value in state.items():
        layer, _, part = re.sub(r'^module\.', '', key).rpartition('.')
        renamed[f'decode_head.{_HEAD_NAMES[layer]}.{part}' if layer in _HEAD_NAMES else f'{layer}.{part}'] = value
    return renamed


def run(args: argparse.Namespace) -> None:
    if args.out.exists():
        raise CAGError(f'{args.out} already exists. Give another name, or remove it.')
    try:
        state = rename(read_checkpoint(args.released)['DeepLab']['model_state'])
    except KeyError:
        raise CAGError(
            f"{args.released} has no ['DeepLab']['model_state']. Give a checkpoint of the authors' code."
        ) from None
    config = config_path('cag/gta2cs_release.py')
    settings = load_config(Path(config)).model
    settings.decode_head.num_classes = len(
        state.get('decode_head.conv_seg.bias', range(settings.decode_head.num_classes))
    )
    state = fitting_state(MODELS.build(settings), state, args.released)
    for key in INPUT_KEYS:
        state[key] = torch.tensor(settings.data_preprocessor[key.split('.')[1]]).view(3, 1, 1)
    count, info = settings.decode_head.num_classes, CityscapesDataset.METAINFO
    save_checkpoint(args.out, state, {'dataset_meta': dict(info)} if count == len(info['classes']) else {})
    print(f'Wrote {args.out}, with {count} classes. Score it with tools/test.py and {config}')
