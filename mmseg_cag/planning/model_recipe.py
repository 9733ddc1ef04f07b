"""The ``adapt.py`` of ``adapt``: the plan's recipe round a user's own network, optimiser and pipelines."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from statistics import fmean

from mmengine.config import Config

from ..config_files import config_path, custom_modules
from ..datasets.union import SegDataset, members
from ..equations.selection import evenly
from ..records import NewSettings, Settings, kind_of
from ..storage.trained_model import TrainedModel
from .devices import EFFORTS, Choice, Device
from .folders import parts_of, with_each
from .given_model import is_ensemble, mirrors, model_settings, own_optimiser, pipelines
from .measure import ImageStatistics
from .plan import RAGGED_SHARE, Geometry, Plan
from .recipe import (
    Section,
    caches_images,
    depth_sections,
    hook_settings,
    partner_settings,
    phase_settings,
    recipe_text,
    section,
)
from .run_labels import IGNORED_KEY, SCHEMES_KEY, run_labels

_LEAST_PRETRAIN = 0.3  # of the usual steps, however large the crop


@dataclass(frozen=True)
class ModelData:
    """The record that `adapt` plans from."""

    sets: Mapping[str, Settings]  # target, and perhaps val and labelled, with the pipeline that the model predicts with
    crop: Sequence[int]
    statistics: ImageStatistics  # the target's
    model_labelled: Settings | None  # without the source: the target, with the model's own labels
    unfamiliar: bool  # the model knows the target better in another view than as it is
    searches_scale: bool  # whether training is to check the target's scale


def geometry_of(
    crop: Sequence[int], source: ImageStatistics, statistics: ImageStatistics, target: SegDataset, device: Device
) -> Geometry:
    """``target`` gives images as the model takes them. The source is taken to be resized alike."""
    area = fmean(target[index]['inputs'][0].numel() for index in evenly(len(target), 8))
    ratio = source.sizes.prod(1).mean() / statistics.sizes.prod(1).mean()
    side, batch = round((crop[0] * crop[1]) ** 0.5), 4 if crop[0] * crop[1] <= device.crops[0] ** 2 else 2
    return Geometry(Choice({}, ''), Choice(side, ''), batch, (area * max(float(ratio), 1), area))


def _schedule(given: TrainedModel, data: ModelData, plan: Plan, recipe: Config, device: Device, effort: str) -> Section:
    has_source, factor = data.model_labelled is None, EFFORTS[effort][0]
    changes = phase_settings(plan, 'labelled' in data.sets, has_source)
    pretrain, warmup, stage = (changes.value[name] for name in ('pretrain', 'warmup', 'stage'))
    iters, far_apart = round(device.stage * factor), plan.appearance.restyle.value if has_source else data.unfamiliar
    warmup['iters'] = 2 * iters if far_apart else 0
    if 'style' not in stage.get('augment', {}):
        warmup['augment'] = {**warmup.get('augment', {}), 'style': None}
    stage |= {'iters': iters, 'lr_mults': None}  # the user's optimiser has its own
    phases: NewSettings = {'pretrain': None, 'warmup': warmup, 'stage': stage}
    for name, usual in recipe.train_cfg.items():
        if isinstance(usual, Mapping) and 'lr' in usual:
            rates = {'lr': own_optimiser(given)[1] * usual['lr'] / recipe.train_cfg.stage.lr}
            phases[name] = {**phases.get(name, {}), **rates, **({'partner_lr': usual['lr']} if plan.partner else {})}
    reason = f'{changes.reason} The rates are a share of the one that trained your model.'
    if plan.partner and not is_ensemble(given):
        length = max(plan.lengths['pretrain'], round(_LEAST_PRETRAIN * factor * device.pretrain))
        rate = recipe.optim_wrapper.optimizer.lr
        phases['pretrain'] = {**pretrain, 'iters': length, 'partner_only': True, 'partner_lr': rate}
        reason += ' In pretrain the partner learns alone.'
    return section(reason, train_cfg={**phases, 'num_stages': plan.stages})


def _with_placed_crops(settings: Settings, steps: Sequence[Settings]) -> NewSettings:
    """A training set with its own loaders and then ``steps``, so that the partner can keep its features."""
    if 'datasets' in settings:
        return {**settings, 'datasets': [_with_placed_crops(inner, steps) for inner in settings['datasets']]}
    if 'dataset' in settings:
        return {**settings, 'dataset': _with_placed_crops(settings['dataset'], steps)}
    if any(kind_of(step) == 'RandomScaledCrop' for step in settings['pipeline']):
        return dict(settings)
    return {**settings, 'pipeline': [*(step for step in settings['pipeline'] if 'Load' in kind_of(step)), *steps]}


def _model(given: TrainedModel, plan: Plan, recipe: Config, bands: int) -> Section:
    model, reason = model_settings(given), 'Your model, its weights and its optimiser.'
    if plan.partner is not None and not is_ensemble(given):
        recipe.merge_from_dict({'model.partner': partner_settings(plan.partner, bands)})
        model |= {'type': recipe.model.type, 'partner': recipe.model.partner.to_dict(), 'predicts': 'own'}
        reason += f' The partner only helps to label the target. {plan.partner.encoder.reason}'
    return section(
        reason,
        custom_imports={'imports': list(dict.fromkeys(['mmseg_cag', *custom_modules(given.cfg)]))},
        model={'_delete_': True, **model},
        load_from=str(given.checkpoint),
        optim_wrapper={'_delete_': True, **own_optimiser(given)[0]},
    )


def _hooks(given: TrainedModel, data: ModelData, plan: Plan) -> Section:
    hooks = hook_settings(plan, mirrors(given), data.searches_scale)
    if data.model_labelled is None:
        return section(hooks.reason, default_hooks=hooks.value)
    reason = f'{hooks.reason} Labels that the model made cannot test it, nor can a member that learnt them.'
    return section(reason, default_hooks={**hooks.value, 'assessment': {'held_out': 0, 'independent': False}})


def _loaders(given: TrainedModel, data: ModelData, plan: Plan, device: Device) -> Section:
    users, target = given.cfg.to_dict(), data.sets['target']
    training, predicting = pipelines(given, target, data.crop, RAGGED_SHARE * plan.sparse)
    decoded = data.statistics.count * data.statistics.decoded_bytes
    common = {'pipeline': training, 'cache': caches_images(decoded, device)}
    own_labels = data.model_labelled
    source = users['train_dataloader']['dataset'] if own_labels is None else with_each(own_labels, common)
    if plan.partner and plan.partner.pool and not any(member.mixing for member in members(source)):
        source = _with_placed_crops(source, training[2:])
    scored = {'dataset': data.sets.get('val', target)}
    labelled = {'labelled': data.sets['labelled']} if 'labelled' in data.sets else {}
    labels = run_labels(users, given.metainfo)
    settings = {
        'train_dataloader': {'batch_size': plan.batch, 'num_workers': device.workers, 'dataset': source},
        'target_dataloader': {'batch_size': plan.batch, 'dataset': {'dataset': with_each(target, common), **labelled}},
        'val_dataloader': scored if 'val' in data.sets else None,
        'test_dataloader': scored,
        'test_pipeline': predicting,
        SCHEMES_KEY: labels.schemes,
        IGNORED_KEY: labels.ignored,
    }
    if profiles := parts_of(target)[0].get('profiles'):
        settings['profiles'] = {'target': profiles}
    if own_labels is None and 'source' in (users.get('pass_scales') or {}):
        settings['pass_scales'] = {'source': users['pass_scales']['source']}
    return Choice(settings, 'The data, under your crop size and your test pipeline.')


def model_recipe(given: TrainedModel, data: ModelData, plan: Plan, device: Device, effort: str) -> str:
    recipe = Config.fromfile(config_path(device.recipe))
    sections = [
        _schedule(given, data, plan, recipe, device, effort),
        _hooks(given, data, plan),
        _model(given, plan, recipe, data.statistics.bands),
        _loaders(given, data, plan, device),
        *depth_sections(parts_of(data.sets['target'])[0]['pipeline'][0]),
    ]
    return recipe_text('adapt', device, sections)
