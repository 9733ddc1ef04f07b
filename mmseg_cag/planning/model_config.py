"""The config that adapts a user's own model: the plan's recipe round their network, optimiser and pipelines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from mmengine.config import Config

from ..config_files import config_path, config_text
from ..datasets.union import SegDataset, kind_of, members
from ..equations.selection import evenly
from ..records import NewSettings, Settings
from ..storage.files import FORMAT
from .appearance import appearance_settings
from .config_text import hook_settings, partner_settings, stage_changes
from .devices import EFFORTS, Choice, Device
from .folders import with_each
from .given_model import Given, mirrors, model_settings, own_optimiser, pipelines
from .measure import Looks
from .plan import RAGGED_SHARE, Geometry, Plan
from .run_labels import SCHEMES_KEY, run_labels

_CACHE_BYTES = 10**9
_LEAST_PRETRAIN = 0.3  # of the usual steps, however large the crop


@dataclass(frozen=True)
class ModelData:
    """The record that `adapt` plans from."""

    sets: Mapping[str, Settings]  # target, and perhaps val and labelled, with the pipeline that the model predicts with
    crop: Sequence[int]
    looks: Looks  # the target's
    stand_in: Settings | None  # without the source: the model-labelled target
    unfamiliar: bool  # the model knows the target better in another view than as it is


def geometry_of(crop: Sequence[int], source: Looks, looks: Looks, target: SegDataset, device: Device) -> Geometry:
    """``target`` gives images as the model takes them. The source is taken to be resized alike."""
    area = fmean(target[index]['inputs'][0].numel() for index in evenly(len(target), 8))
    ratio = source.sizes.prod(1).mean() / looks.sizes.prod(1).mean()
    side, batch = round((crop[0] * crop[1]) ** 0.5), 4 if crop[0] * crop[1] <= device.crops[0] ** 2 else 2
    return Geometry(Choice({}, ''), Choice(side, ''), batch, (area * max(float(ratio), 1), area))


def _merged(base: Settings, changes: Settings) -> NewSettings:
    both = {key for key in changes if isinstance(changes[key], Mapping) and isinstance(base.get(key), Mapping)}
    return {**base, **{key: _merged(base[key], value) if key in both else value for key, value in changes.items()}}


def _schedule(given: Given, data: ModelData, plan: Plan, recipe: Settings, device: Device, effort: str) -> NewSettings:
    rate, phases, factor = own_optimiser(given)[1], dict(recipe['train_cfg']), EFFORTS[effort][0]
    augment = (
        appearance_settings(plan.appearance) if data.stand_in is None else {'pretrain': {}, 'warmup': {}, 'stage': {}}
    )
    changed = plan.appearance.restyle.value if data.stand_in is None else data.unfamiliar
    iters, usual = round(device.stage * factor), phases['stage']['lr']
    pretrain, warmup = phases.pop('pretrain'), phases['warmup']
    if 'style' not in augment['stage']:
        del warmup['augment']['style']
    phases['warmup'] = _merged(warmup, {'iters': 2 * iters * changed, 'augment': augment['warmup']})
    changes = stage_changes(plan, augment['stage'], 'labelled' in data.sets)
    phases['stage'] = _merged(phases['stage'], {'iters': iters, **changes})
    del phases['stage']['lr_mults']  # the user's optimiser has its own
    for phase in (entry for entry in phases.values() if isinstance(entry, dict)):
        phase.update({'partner_lr': phase['lr']} if plan.partner else {}, lr=rate * phase['lr'] / usual)
    if plan.partner and not given.paired:
        length = max(plan.lengths['pretrain'], round(_LEAST_PRETRAIN * factor * device.pretrain))
        teaching = {'iters': length, 'partner_only': True, 'partner_lr': recipe['optim_wrapper']['optimizer']['lr']}
        phases['pretrain'] = _merged(pretrain, {**teaching, 'augment': augment['pretrain']})
    return {**phases, 'num_stages': plan.stages}


def _with_placed_crops(settings: Settings, steps: Sequence[Settings]) -> NewSettings:
    """A training set with its own loaders and then ``steps``, so that the partner can keep its features."""
    if 'datasets' in settings:
        return {**settings, 'datasets': [_with_placed_crops(inner, steps) for inner in settings['datasets']]}
    if 'dataset' in settings:
        return {**settings, 'dataset': _with_placed_crops(settings['dataset'], steps)}
    if any(kind_of(step) == 'RandomScaledCrop' for step in settings['pipeline']):
        return dict(settings)
    return {**settings, 'pipeline': [*(step for step in settings['pipeline'] if 'Load' in kind_of(step)), *steps]}


def _model(given: Given, plan: Plan, recipe: Settings, bands: int) -> NewSettings:
    model = model_settings(given)
    if plan.partner is None or given.paired:
        return model
    partner = _merged(recipe['model']['partner'], partner_settings(plan.partner, bands))
    return {**model, 'type': 'PairedSegmentor', 'partner': partner, 'predicts': 'own'}


def model_config_text(given: Given, data: ModelData, plan: Plan, device: Device, effort: str) -> str:
    recipe, users = Config.fromfile(config_path(device.recipe)).to_dict(), given.cfg.to_dict()
    target, bands = data.sets['target'], data.looks.bands
    training, predicting = pipelines(given, target, data.crop, RAGGED_SHARE * plan.sparse)
    common = {
        'pipeline': training,
        'cache': not device.workers and data.looks.count * data.looks.decoded_bytes < _CACHE_BYTES,
    }
    source = users['train_dataloader']['dataset'] if data.stand_in is None else with_each(data.stand_in, common)
    if plan.partner and plan.partner.views and not any(member.mixing for member in members(source)):
        source = _with_placed_crops(source, training[2:])
    imports = (users.get('custom_imports') or {}).get('imports', [])
    imports = list(dict.fromkeys(['mmseg_cag', *([imports] if isinstance(imports, str) else imports)]))
    scored = {**recipe['test_dataloader'], 'dataset': data.sets.get('val', target)}
    labelled = {'labelled': data.sets['labelled']} if 'labelled' in data.sets else {}
    settings = {
        **recipe,
        'custom_imports': {'imports': imports},
        'model': _model(given, plan, recipe, bands),
        'load_from': str(given.checkpoint),
        'optim_wrapper': own_optimiser(given)[0],
        'train_cfg': _schedule(given, data, plan, recipe, device, effort),
        'default_hooks': _merged(recipe['default_hooks'], hook_settings(plan, mirrors(given)).value),
        'image_order': 'content',
        'train_dataloader': {
            **recipe['train_dataloader'], 'batch_size': plan.batch, 'num_workers': device.workers, 'dataset': source
        },
        'target_dataloader': {
            'batch_size': plan.batch,
            'dataset': {'type': 'PseudoLabelDataset', 'dataset': with_each(target, common), **labelled},
        },
        'val_dataloader': scored if 'val' in data.sets else None,
        'test_dataloader': scored,
        'test_pipeline': predicting,
        SCHEMES_KEY: run_labels(users, given.metainfo).schemes,
    }  # fmt: skip
    if data.stand_in is not None:  # labels that the model made cannot test it, nor can a member that learnt them
        settings['default_hooks']['assessment'] |= {'held_out': 0, 'independent': False}
    if data.stand_in is None and 'source' in (users.get('pass_scales') or {}):
        settings['pass_scales'] = {'source': users['pass_scales']['source']}
    return f'# Written by `mmseg-cag adapt` (format {FORMAT}).\n{config_text(settings)}'
