"""The text of ``adapt.py``: the data, and each planned setting under its reason."""

import textwrap
from collections.abc import Mapping
from typing import Any

from mmengine.config import Config

from ..config_files import config_path, config_text, literal
from ..storage.files import FORMAT
from .plan import LOSSES_BESIDE_LABELS, MIXING, RAGGED_SHARE, Device, Plan, appearance_settings

_DATA = """

def _pipeline(domain):
    return [
        {loader}
        dict(type='LoadAnnotations'),
        dict(type='RandomScaledCrop', crop_size=crop_size, turn=turn, **crops, **pass_scales[domain]),
        dict(type='RandomFlip', prob=0.5 * mirror),
        dict(type='PackSegInputs'),
    ]


test_pipeline = [
    {test_loader}
    dict(type='Resize', keep_ratio=True, **pass_scales['target']),
    dict(type='LoadAnnotations'),
    dict(type='PackSegInputs'),
]
_folder = dict(type='FolderDataset', metainfo=metainfo, cache={cache})
train_dataloader = dict(
    batch_size={batch}, num_workers={workers}, dataset=dict(_folder, **source, pipeline=_pipeline('source'))
)
target_dataloader = dict(
    batch_size={batch}, dataset=dict(dataset=dict(_folder, **target, pipeline=_pipeline('target')))
)
"""
_LABELLED = """# These images train with the labels that you gave, wherever those are not "ignore".
target_dataloader['dataset']['labelled'] = dict(_folder, **labelled, pipeline=test_pipeline)
"""
_VAL = """val_dataloader = test_dataloader = dict(dataset=dict(_folder, **val, pipeline=test_pipeline))
"""
_NO_VAL = """# No validation labels. mmseg's inferencer still reads its pipeline from test_dataloader.
val_dataloader = None
test_dataloader = dict(dataset=dict(_folder, **target, pipeline=test_pipeline))
"""


def _setting(reason: str, **settings: Any) -> str:
    return '\n' + ''.join(f'# {line}\n' for line in textwrap.wrap(reason, 116)) + config_text(settings)


def _other_bands(device: Device, bands: int) -> dict[str, Any]:
    backbone: dict[str, Any] = {'in_channels': bands}
    if 'init_cfg' in Config.fromfile(config_path(device.recipe)).model.backbone:
        backbone['init_cfg'] = {'type': 'WidenedPretrained'}
    return {'backbone': backbone, 'data_preprocessor': {'mean': [127.0] * bands, 'std': [128.0] * bands}}


def adapt_text(
    metainfo: Mapping[str, Any],
    folders: Mapping[str, Mapping[str, Any]],
    reading: Mapping[str, Mapping[str, Any]],
    bands: int,
    plan: Plan,
    device: Device,
    cache: bool,
) -> str:
    text = (
        f'# Written by `mmseg-cag init` (format {FORMAT}). Edit it freely; docs/configuration.md lists the keys.\n'
        f"_base_ = [__import__('mmseg_cag').config_path({literal(device.recipe)})]\n\n"
        + config_text({'metainfo': metainfo, **folders})
    )
    loaders = {'loader': "dict(type='LoadImageFromFile'),", 'test_loader': "dict(type='LoadImageFromFile'),"}
    if any(reading.values()):
        text += _setting(
            'The bands that are read, from 1, and the measured values that become black and white.', reading=reading
        )
        loaders = {
            'loader': "dict(type='LoadAnyImage', **reading[domain]),",
            'test_loader': "dict(type='LoadAnyImage', **reading['target']),",
        }
    model = {
        'decode_head': {'num_classes': len(metainfo['classes'])},
        **(_other_bands(device, bands) if bands != 3 else {}),
    }
    augment = appearance_settings(plan.appearance)
    phases: dict[str, dict[str, Any]] = {
        name: {'iters': iters, **({'augment': augment[name]} if augment[name] else {})}
        for name, iters in plan.lengths.items()
    }
    if 'labelled' in folders:
        phases['stage']['losses'] = LOSSES_BESIDE_LABELS
    looks = f'{plan.appearance.reversal.reason} {plan.appearance.restyle.reason} The lengths follow from --effort.'
    crops: dict[str, Any] = {'ratio_range': (0.7, 1.4)}
    cropping = 'Crops are rescaled at random.'
    if plan.sparse:
        phases['pretrain']['class_priors'], crops['ragged'] = True, RAGGED_SHARE
        phases['stage']['augment'] = {**augment['stage'], **MIXING}
        looks += " A background dwarfs some class, so the classifier starts at the classes' shares, and the stages mix."
        cropping += " Some are padded as whole images are, or the padding's edge could outweigh a sparse class."
    return (
        text
        + config_text({'model': model})
        + _setting(plan.scales.reason, pass_scales=plan.scales.value)
        + _setting(plan.crop.reason, crop_size=(plan.crop.value,) * 2)
        + _setting(cropping, crops=crops)
        + _setting(plan.turn.reason, turn=plan.turn.value)
        + _setting(plan.mirror.reason, mirror=plan.mirror.value)
        + _setting(looks, train_cfg={**phases, 'num_stages': plan.stages})
        + _setting(
            f'A stage labels at most this many target images, since it could not train on more. {plan.opinion.reason}',
            default_hooks={
                'anchors': {'target_images': plan.target_images, 'opinion': plan.opinion.value},
                **({} if plan.mirror.value else {'verdict': {'mirror': False}}),
            },
        )
        + _DATA.format(**loaders, cache=cache, workers=device.workers, batch=plan.batch)
        + _LABELLED * ('labelled' in folders)
        + (_VAL if 'val' in folders else _NO_VAL)
    )
