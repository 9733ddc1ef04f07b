"""The ``adapt.py`` of ``init``: the plan's recipe on the user's folders."""

from collections.abc import Container, Iterator

from ..records import NewSettings
from .data import Data, domain_of
from .devices import Device
from .folders import parts_of
from .inputs import Inputs
from .plan import FEATURE_PERTURBATION, RAGGED_SHARE, Plan, teaching_stage
from .profiling import profile_settings, without_scale
from .recipe import (
    PROFILES_REASON,
    Section,
    add_to_stages,
    caches_images,
    depth_sections,
    hook_settings,
    partner_settings,
    phase_settings,
    recipe_text,
    section,
)

# The loaders are written as code, so that an edit to a setting above them reaches every pipeline.
_DATA = """

def _pipeline(domain):
    return [
        {loader}
        dict(type='LoadAnnotations'),
        dict(
            type='RandomScaledCrop', crop_size=crop_size, turn=turn, enlarge=domain == 'source', **crops,
            **pass_scales[domain],
        ),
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


def _profiles(data: Data, plan: Plan) -> dict[str, list[NewSettings]]:
    """Of the domains that need any."""
    found = {
        name: profile_settings(list(map(without_scale, own)) if 'scale' in plan.scales.value[name] else own)
        for name, own in data.profiles.items()
    }
    return {name: settings for name, settings in found.items() if settings}


def _dataset_text(data: Data, profiles: Container[str], name: str, pipeline: str) -> str:
    """The expression for a dataset of the config's variable ``name``, which holds one folder or a list of them."""
    options = f'profiles=profiles[{domain_of(name)!r}], ' if domain_of(name) in profiles else ''
    options += f'pipeline={pipeline}'
    if len(parts_of(data.folders.get(name, {}))) == 1:
        return f'dict(_folder, **{name}, {options})'
    return f"dict(type='ConcatDataset', datasets=[dict(_folder, **part, {options}) for part in {name}])"


def _loaders_text(data: Data, plan: Plan, device: Device) -> str:
    folders, target, profiles = data.folders, data.statistics['target'], _profiles(data, plan)
    texts = [_DATA, _LABELLED if 'labelled' in folders else '', _VAL if 'val' in folders else _NO_VAL]
    loader = test_loader = "dict(type='LoadImageFromFile'),"
    if any(data.reading.values()):
        loader = "dict(type='LoadAnyImage', **reading[domain]),"
        test_loader = "dict(type='LoadAnyImage', **reading['target']),"
    decoded = sum(len(images) * data.statistics.get(name, target).decoded_bytes for name, images in data.sets.items())
    return ''.join(texts).format(
        **{name: _dataset_text(data, profiles, name, f'_pipeline({name!r})') for name in ('source', 'target')},
        **{name: _dataset_text(data, profiles, name, 'test_pipeline') for name in ('labelled', 'val')},
        tested=_dataset_text(data, profiles, 'target', 'test_pipeline'),
        loader=loader,
        test_loader=test_loader,
        cache=caches_images(decoded, device),
        workers=device.workers,
        batch=plan.batch,
    )


def _model(data: Data, plan: Plan, network: str) -> Section:
    bands = data.statistics['source'].bands
    model: NewSettings = {'decode_head': {'num_classes': len(data.metainfo['classes'])}}
    if bands != 3:
        model['backbone'] = {'in_channels': bands}
        model['data_preprocessor'] = {'mean': [127.0] * bands, 'std': [128.0] * bands}
    if plan.partner is None:
        return section('One small network, since DINOv2 could not be had.', model=model)
    model |= {'partner': partner_settings(plan.partner, bands), 'predicts': 'own' if network == 'small' else 'both'}
    reason = f"With predicts='own' the small network predicts alone, which is fast. {plan.partner.encoder.reason}"
    return section(reason, model=model)


def _crops(plan: Plan) -> Section:
    crops: NewSettings = {'ratio_range': (0.7, 1.4)}
    reason = 'Crops are rescaled at random.'
    if plan.sparse:
        crops['ragged'] = RAGGED_SHARE
        reason += " Some are padded as whole images are, or the padding's edge could outweigh a sparse class."
    return section(reason, crops=crops)


def _schedule(plan: Plan, labelled: bool, network: str) -> Section:
    changes = phase_settings(plan, labelled)
    phases = {name: {'iters': iters, **changes.value[name]} for name, iters in plan.lengths.items()}
    reason = changes.reason
    if plan.partner is not None and plan.partner.cached:
        add_to_stages(phases, FEATURE_PERTURBATION)
        reason += " The stages perturb the target's cached features, and leave its images as they are."
    if plan.partner is not None and network == 'small':
        phases[f'stage{plan.stages}'] = teaching_stage(plan.lengths['stage'])
        reason += ' The last stage is longer and leans on the target, so that the small network catches up.'
    return section(reason, train_cfg={**phases, 'num_stages': plan.stages})


def _sections(data: Data, plan: Plan, inputs: Inputs) -> Iterator[Section]:
    folders = {name: given.get('datasets', given) for name, given in data.folders.items()}
    yield section('', metainfo=data.metainfo, **folders)
    if any(data.reading.values()):
        reason = 'The bands that are read, from 1, and the measured values that become black and white.'
        yield section(reason, reading=data.reading)
    yield from depth_sections(data.reading['target'])
    yield _model(data, plan, inputs.network)
    yield section(plan.scales.reason, pass_scales=plan.scales.value)
    if profiles := _profiles(data, plan):
        yield section(PROFILES_REASON, profiles=profiles)
    yield section(plan.crop.reason, crop_size=(plan.crop.value,) * 2)
    yield _crops(plan)
    yield section(plan.turn.reason, turn=plan.turn.value)
    yield section(plan.mirror.reason, mirror=plan.mirror.value)
    yield _schedule(plan, 'labelled' in folders, inputs.network)
    hooks = hook_settings(plan, plan.mirror.value, inputs.scale_from == 'images')
    yield section(hooks.reason, default_hooks=hooks.value)


def folder_recipe(data: Data, plan: Plan, device: Device, inputs: Inputs) -> str:
    return recipe_text('init', device, _sections(data, plan, inputs)) + _loaders_text(data, plan, device)
