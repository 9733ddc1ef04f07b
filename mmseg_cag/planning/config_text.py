"""The text of ``adapt.py``: the data, and each planned setting under its reason."""

import textwrap
from collections.abc import Mapping
from typing import Any

from ..config_files import config_text, literal
from ..records import NewSettings, Settings
from ..storage.files import FORMAT
from .appearance import appearance_settings
from .folders import parts_of
from .plan import (
    FEATURE_PERTURBATION,
    LOSSES_BESIDE_LABELS,
    MIXING,
    RAGGED_SHARE,
    Choice,
    Device,
    PartnerPlan,
    Plan,
    teaching_stage,
)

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
    batch_size={batch}, num_workers={workers}, dataset={source}
)
target_dataloader = dict(
    batch_size={batch}, dataset=dict(dataset={target})
)
"""
_LABELLED = """# These images train with the labels that you gave, wherever those are not "ignore".
target_dataloader['dataset']['labelled'] = {labelled}
"""
_VAL = """val_dataloader = test_dataloader = dict(dataset={val})
"""
_NO_VAL = """# No validation labels. mmseg's inferencer still reads its pipeline from test_dataloader.
val_dataloader = None
test_dataloader = dict(dataset={tested})
"""


def _setting(reason: str, **settings: Any) -> str:
    return '\n' + ''.join(f'# {line}\n' for line in textwrap.wrap(reason, 116)) + config_text(settings)


def _dataset_text(folders: Mapping[str, Settings], name: str, pipeline: str) -> str:
    """The expression for a dataset of the config's variable ``name``, which holds one folder or a list of them."""
    if len(parts_of(folders.get(name, {}))) == 1:
        return f'dict(_folder, **{name}, pipeline={pipeline})'
    return f"dict(type='ConcatDataset', datasets=[dict(_folder, **part, pipeline={pipeline}) for part in {name}])"


def _data_text(folders: Mapping[str, Settings], **settings: object) -> str:
    texts = [_DATA, _LABELLED if 'labelled' in folders else '', _VAL if 'val' in folders else _NO_VAL]
    trained = {name: _dataset_text(folders, name, f'_pipeline({name!r})') for name in ('source', 'target')}
    whole = {name: _dataset_text(folders, name, 'test_pipeline') for name in ('labelled', 'val')}
    tested = _dataset_text(folders, 'target', 'test_pipeline')
    return ''.join(texts).format(**trained, **whole, tested=tested, **settings)


def partner_settings(partner: PartnerPlan, bands: int) -> NewSettings:
    return {'backbone': {'encoder': partner.encoder.value, **({'in_channels': bands} if bands != 3 else {})}}


def hook_settings(plan: Plan, mirror: bool) -> Choice[NewSettings]:
    hooks: NewSettings = {} if mirror else {'trust': {'mirror': False}}
    if plan.partner is not None and plan.partner.views is not None:
        return Choice({'views': plan.partner.views.value, **hooks}, plan.partner.views.reason)
    hooks['anchors'] = {'target_images': plan.target_images}
    return Choice(hooks, 'A stage labels at most this many target images, since it could not train on more.')


def stage_changes(plan: Plan, augment: Settings, labelled: bool) -> NewSettings:
    """The changes to a stage's settings.

    Class mixing helps with sparse classes, but is left out with a partner, whose cached features are of unmixed images.
    """
    augment = {**augment, **(MIXING if plan.sparse and plan.partner is None else {})}
    return {**({'augment': augment} if augment else {}), **({'losses': LOSSES_BESIDE_LABELS} if labelled else {})}


def _other_bands(bands: int) -> NewSettings:
    return {'backbone': {'in_channels': bands}, 'data_preprocessor': {'mean': [127.0] * bands, 'std': [128.0] * bands}}


def adapt_text(
    metainfo: Settings,
    folders: Mapping[str, Settings],
    reading: Mapping[str, Settings],
    bands: int,
    plan: Plan,
    device: Device,
    cache: bool,
    network: str = 'best',
    pixel_size: float | None = None,
) -> str:
    text = (
        f'# Written by `mmseg-cag init` (format {FORMAT}). Edit it freely; docs/configuration.md lists the keys.\n'
        f"_base_ = [__import__('mmseg_cag').config_path({literal(device.recipe)})]\n\n"
        + config_text({'metainfo': metainfo, **{name: given.get('datasets', given) for name, given in folders.items()}})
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
    model = {'decode_head': {'num_classes': len(metainfo['classes'])}}
    model |= _other_bands(bands) if bands != 3 else {}
    networks = 'One small network, since DINOv2 could not be had.'
    if plan.partner is not None:
        model |= {'partner': partner_settings(plan.partner, bands), 'predicts': 'own' if network == 'small' else 'both'}  # type: ignore[dict-item]
        networks = f"With predicts='own' the small network predicts alone, which is fast. {plan.partner.encoder.reason}"
    augment = appearance_settings(plan.appearance)
    phases: dict[str, NewSettings] = {
        name: {'iters': iters, **({'augment': augment[name]} if augment[name] else {})}
        for name, iters in plan.lengths.items()
    }
    phases['stage'] |= stage_changes(plan, augment['stage'], 'labelled' in folders)
    looks = f'{plan.appearance.reversal.reason} {plan.appearance.restyle.reason} The lengths follow from --effort.'
    if plan.partner is not None and plan.partner.cached:
        phases['stage']['augment'] = {**phases['stage'].get('augment', {}), **FEATURE_PERTURBATION}
        looks += " The stages perturb the target's cached features, and leave its images as they are."
    if plan.partner is not None and network == 'small':
        phases[f'stage{plan.stages}'] = teaching_stage(plan.lengths['stage'])
        looks += ' The last stage is longer and leans on the target, so that the small network catches up.'
    crops: NewSettings = {'ratio_range': (0.7, 1.4)}
    cropping = 'Crops are rescaled at random.'
    if plan.sparse:
        crops['ragged'] = RAGGED_SHARE
        cropping += " Some are padded as whole images are, or the padding's edge could outweigh a sparse class."
    if plan.sparse and plan.partner is None:
        looks += ' A background dwarfs some class, so the stages mix the domains.'
    hooks = hook_settings(plan, plan.mirror.value)
    return (
        text
        + _setting(networks, model=model)
        + _setting(plan.scales.reason, pass_scales=plan.scales.value)
        + _setting('In metres. `predict` names a file whose pixels are far from it.', target_pixel_size=pixel_size)
        * (pixel_size is not None)
        + _setting(plan.crop.reason, crop_size=(plan.crop.value,) * 2)
        + _setting(cropping, crops=crops)
        + _setting(plan.turn.reason, turn=plan.turn.value)
        + _setting(plan.mirror.reason, mirror=plan.mirror.value)
        + _setting(looks, train_cfg={**phases, 'num_stages': plan.stages})
        + _setting(hooks.reason, default_hooks=hooks.value)
        + _setting("The files' names have no say in which images are drawn.", image_order='content')
        + _data_text(folders, **loaders, cache=cache, workers=device.workers, batch=plan.batch)
    )
