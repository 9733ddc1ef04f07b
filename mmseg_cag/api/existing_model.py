"""Adapt a model that is already trained, with its training data or without."""

import copy
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from statistics import fmean
from typing import Any

from mmengine.config import Config
from mmseg.registry import DATASETS

from ..config_files import config_path, config_text
from ..datasets.union import SegDataset, Settings, build_union, configured_classes, kind_of, members, prediction_steps
from ..engine.labelling.passes import evenly
from ..errors import CAGError, config_key, raise_faults
from ..planning.label_source import LabelFlags, image_options, labelled_options
from ..planning.plan import (
    DEVICES,
    EFFORTS,
    LOSSES_BESIDE_LABELS,
    MIXING,
    appearance_settings,
    choose_appearance,
    choose_opinion,
    images_to_label,
)
from ..planning.ranges import measure_reading
from ..progress import note
from ..storage.checkpoints import read_checkpoint
from ..storage.files import FORMAT, write_bytes
from ..storage.work_dir import WorkDir
from .checking import examine_sets
from .exporting import save_plain_checkpoint
from .initialising import (
    Folder,
    check_choice,
    default_device,
    if_available,
    loader_step,
    looks_of,
    sample_paths,
    spread_palette,
)
from .predicting import Segmenter, load
from .running import Run, train
from .stand_in import STAND_IN, write_stand_in
from .trained import load_config, trained_files

_SEGMENTORS = ('EncoderDecoder', 'CascadeEncoderDecoder', 'CAGSegmentor')
_GEOMETRY = ('Resize', 'ResizeShortestEdge', 'ResizeToMultiple', 'Pad', 'PackSegInputs')


@dataclass(frozen=True)
class _Given:
    """The user's config and checkpoint."""

    cfg: Config
    checkpoint: Path
    metainfo: dict[str, Any]


def _open(config: Path, checkpoint: Path | None) -> _Given:
    if config.is_dir():
        config, chosen = trained_files(config)
        checkpoint = checkpoint or chosen
    cfg = load_config(config)
    if checkpoint is None:
        raise CAGError(f'Give a checkpoint after {config}, or give a work dir in its place.')
    kind = kind_of(cfg.get('model') or {})
    if kind not in _SEGMENTORS:
        raise CAGError(f'model.type in {config} is {kind!r}. Only {", ".join(_SEGMENTORS)} can be adapted.')
    if not prediction_steps(cfg):
        raise CAGError(f'{config} does not say how images are prepared. Give it a test_pipeline.')
    heads = cfg.model.decode_head
    count = max((heads[-1] if isinstance(heads, list) else heads).get('num_classes', 2), 2)
    stored = (read_checkpoint(checkpoint).get('meta') or {}).get('dataset_meta') or {}
    named = [list(names) for names in (configured_classes(cfg), stored.get('classes') or ()) if len(names) == count]
    classes = named[0] if named else [f'class {index}' for index in range(count)]
    palette = stored['palette'] if len(stored.get('palette') or ()) == count else spread_palette(count)
    return _Given(cfg, checkpoint.resolve(), {'classes': classes, 'palette': [list(map(int, rgb)) for rgb in palette]})


def _model(given: _Given) -> dict[str, Any]:
    model = {**copy.deepcopy(given.cfg.to_dict()['model']), 'type': 'CAGSegmentor'}
    model.pop('pretrained', None)
    model['backbone'].pop('init_cfg', None)  # the checkpoint has the weights
    preprocessor = model.setdefault(
        'data_preprocessor', given.cfg.to_dict().get('data_preprocessor') or {'type': 'SegDataPreProcessor'}
    )
    if not preprocessor.get('size') and not preprocessor.get('size_divisor'):
        preprocessor['size_divisor'] = 1
    model['test_cfg'] = model.get('test_cfg') or {'mode': 'whole'}
    return model


def _optimiser(given: _Given) -> tuple[dict[str, Any], float]:
    """The user's own, and a rate at which a model that it trained can go on."""
    settings = copy.deepcopy(given.cfg.to_dict().get('optim_wrapper'))
    if not settings:
        keys = {'custom_keys': {'backbone': {'lr_mult': 0.1}}}
        return {'type': 'OptimWrapper', 'optimizer': {'type': 'AdamW', 'lr': 5e-4}, 'paramwise_cfg': keys}, 5e-4
    adaptive = 'Adam' in kind_of(settings['optimizer'])
    if not adaptive and not settings.get('clip_grad'):
        settings['clip_grad'] = {'max_norm': 10}  # BatchNorm is frozen now, and no longer tames a large step
    return settings, settings['optimizer']['lr'] / (3 if adaptive else 10)


def _source(given: _Given, wanted: bool) -> SegDataset | None:
    """The config's training set, if its files are there."""
    loader = given.cfg.get('train_dataloader')
    if not wanted or not loader:
        return None
    parts = members(loader['dataset'])
    if any(part.settings.get('data_prefix', {}).get('seg_map_path', '').endswith(STAND_IN) for part in parts):
        return None
    try:
        dataset = build_union(parts)
        if len(dataset) and os.path.exists(dataset.get_data_info(0)['img_path']):
            return dataset
        reason = 'no image was found'
    except (CAGError, OSError, ValueError, AssertionError) as error:
        reason = str(error).splitlines()[0]
    note(f"The config's training data is not there ({reason}), so the model is adapted without it.")
    return None


def _training_steps(given: _Given) -> list[Settings]:
    loader = given.cfg.get('train_dataloader')
    return members(loader['dataset'])[0].steps if loader else []


def _mirrors(given: _Given) -> bool:
    """Only if the model was trained so, or nothing is known: left and right may be classes."""
    steps = _training_steps(given)
    return not steps or any('Flip' in kind_of(step) and step.get('prob', 1) for step in steps)


def _crop_size(given: _Given, default: int) -> Sequence[int]:
    sizes = [step.get('crop_size') for step in _training_steps(given)] + [
        given.cfg.model.get('data_preprocessor', {}).get('size')
    ]
    size = next((size for size in sizes if size), default)
    return (size, size) if isinstance(size, int) else tuple(size)


def _pipelines(given: _Given, target: Mapping[str, Any], crop: Sequence[int]) -> tuple[list[Settings], list[Settings]]:
    """For training and for prediction, both from the steps that the config predicts with."""
    loader, *steps = (dict(step) for step in prediction_steps(given.cfg))
    if kind_of(loader) in ('LoadImageFromFile', 'LoadAnyImage') and loader.get('color_type', 'color') == 'color':
        reading = measure_reading(sample_paths(target), loader.get('bands'))
        loader = loader_step(reading) if reading else {'type': 'LoadImageFromFile'}
    steps = [step for step in steps if not kind_of(step).startswith('Load')]
    resizes = [step for step in steps if kind_of(step) in _GEOMETRY[:2]][:1]
    cropping = {'type': 'RandomScaledCrop', 'crop_size': crop, 'ratio_range': (0.7, 1.4)}
    if resizes and kind_of(resizes[0]) == 'Resize' and resizes[0].get('keep_ratio'):
        scale = resizes.pop()
        cropping |= {key: scale[key] for key in ('scale', 'scale_factor', 'interpolation') if scale.get(key)}
        cropping |= {'scale': (scale['scale'],) * 2} if isinstance(scale.get('scale'), int) else {}
    labels: Settings = {'type': 'LoadAnnotations'}
    ending: list[Settings] = [{'type': 'RandomFlip', 'prob': 0.5 * _mirrors(given)}, {'type': 'PackSegInputs'}]
    pixels = [step for step in steps if kind_of(step) not in _GEOMETRY]
    return [loader, labels, *resizes, cropping, *pixels, *ending], [loader, *steps[:-1], labels, steps[-1]]


def _label_values(given: _Given) -> dict[str, Any]:
    """New label maps hold class indices, or the values of the config's own validation set."""
    loader = given.cfg.get('val_dataloader')
    own = members(loader['dataset'])[0].settings if loader else {}
    keys = ('label_values', 'ignore_values', 'label_channel', 'reduce_zero_label')
    return {} if 'label_format' in own else {key: own[key] for key in keys if own.get(key) is not None}


def _labelled(given: _Given, images: Folder, labels: Folder, partial: bool) -> dict[str, Any]:
    names, values = given.metainfo['classes'], _label_values(given)
    numbered = bool(values) or any('=' in name for name in names)  # bare names leave 0/255 masks to be recognised
    flags = LabelFlags([f'{name}={index}' for index, name in enumerate(names)] if numbered else names)
    options, _ = labelled_options(Path(images), Path(labels), flags, partial)
    return options if 'label_format' in options else {**options, **values}


def _own_validation(given: _Given, target: Mapping[str, Any]) -> dict[str, Any] | None:
    """A work dir of ours keeps its validation set, if it is adapted to the same target as before."""
    if not (given.cfg.get('val_dataloader') and given.cfg.get('target_dataloader')):
        return None
    before, val = (members(given.cfg[key]['dataset'])[0].settings for key in ('target_dataloader', 'val_dataloader'))
    same = kind_of(val) == 'FolderDataset' and before.get('data_prefix') == target['data_prefix']
    return {key: value for key, value in val.items() if key not in ('type', 'metainfo', 'pipeline')} if same else None


def _changed(parts: Mapping[str, Any], changes: Mapping[str, Any]) -> dict[str, Any]:
    return {**parts, **{name: own and {**parts.get(name, {}), **own} for name, own in changes.items()}}


def _schedule(recipe: Config, rate: float, effort: str, augment: Mapping[str, Any], warm: bool) -> dict[str, Any]:
    factor, _, stages = EFFORTS[effort]
    phases = recipe.to_dict()['train_cfg']
    stage, warmup = phases['stage'], phases['warmup']
    del stage['lr_mults']  # the user's optimiser has its own
    iters = round(stage['iters'] * factor)
    if 'style' not in augment['stage']:
        del warmup['augment']['style']
    # The labels are not measured here, so a class may be sparse.
    stage.update(iters=iters, lr=rate, augment=_changed(stage['augment'], {**augment['stage'], **MIXING}))
    warmup.update(iters=2 * iters * warm, lr=1.5 * rate, augment=_changed(warmup['augment'], augment['warmup']))
    later = {
        name: {'lr': rate * own['lr'] / recipe.train_cfg.stage.lr} for name, own in phases.items() if name[5:].isdigit()
    }
    return {'type': 'CAGTrainLoop', 'warmup': warmup, 'stage': stage, **later, 'num_stages': stages}


def _write_config(
    given: _Given, files: WorkDir, folders: Mapping[str, Mapping[str, Any]], source_free: bool, effort: str
) -> Config:
    device = DEVICES[default_device()]
    recipe, crop = Config.fromfile(config_path(device.recipe)), _crop_size(given, device.crops[0])
    training, predicting = _pipelines(given, folders['target'], crop)
    common = {'type': 'FolderDataset', 'metainfo': given.metainfo}
    sets = {name: {**common, **options, 'pipeline': predicting} for name, options in folders.items()}
    raise_faults(examine_sets(sets)[0]['faults'])
    (optimiser, rate), own = _optimiser(given), given.cfg.to_dict()
    imports = (own.get('custom_imports') or {}).get('imports', [])
    settings = {key: value for key, value in recipe.to_dict().items() if key != 'norm_cfg'}
    settings.update(
        custom_imports={
            'imports': list(dict.fromkeys(['mmseg_cag', *([imports] if isinstance(imports, str) else imports)]))
        },
        model=_model(given),
        load_from=str(given.checkpoint),
        optim_wrapper=optimiser,
        test_pipeline=predicting,
    )
    settings['test_dataloader']['dataset'] = sets.get('val', sets['target'])
    settings['val_dataloader'] = settings['test_dataloader'] if 'val' in sets else None
    target = DATASETS.build(sets['target'])
    looks = looks_of(target)
    cache = not device.workers and len(target) * looks.sizes.prod(1).mean() * looks.bands < 10**9
    labelled = {'labelled': sets['labelled']} if 'labelled' in sets else {}
    batch = 4 if crop[0] * crop[1] <= device.crops[0] ** 2 else 2
    settings['target_dataloader'] = {
        'batch_size': batch,
        'dataset': {
            'type': 'PseudoLabelDataset',
            'dataset': {**sets['target'], 'pipeline': training, 'cache': cache},
            **labelled,
        },
    }
    area = fmean(target[index]['inputs'][0].numel() for index in evenly(len(target), 8))
    most = images_to_label(area, device, effort)
    opinion = if_available(choose_opinion(looks.bands, area, len(target), device, effort))
    settings['default_hooks']['anchors'].update(target_images=most, opinion=opinion.value)
    settings['default_hooks']['verdict']['mirror'] = _mirrors(given)

    source = _source(given, not source_free)
    if source is None:
        segmenter = Segmenter(Config(settings, format_python_code=False), given.checkpoint)
        stand_in, changed = write_stand_in(segmenter, target, files.root / STAND_IN, most, _mirrors(given))
        prefix = {**folders['target']['data_prefix'], 'seg_map_path': str((files.root / STAND_IN).resolve())}
        dataset = {**sets['target'], **stand_in, 'data_prefix': prefix, 'pipeline': training, 'cache': cache}
        augment: dict[str, Any] = {'warmup': {}, 'stage': {}}
    else:
        appearance = choose_appearance(looks_of(source), looks)
        note(f'{appearance.reversal.reason} {appearance.restyle.reason}')
        dataset, augment, changed = (
            own['train_dataloader']['dataset'],
            appearance_settings(appearance),
            appearance.restyle.value,
        )
        if 'source' in (own.get('pass_scales') or {}):
            settings['pass_scales'] = {'source': own['pass_scales']['source']}
    settings['train_dataloader'].update(batch_size=batch, num_workers=device.workers, dataset=dataset)
    settings['train_cfg'] = _schedule(recipe, rate, effort, augment, changed)
    settings['train_cfg']['stage']['losses'].update(LOSSES_BESIDE_LABELS if labelled else {})
    text = f'# Written by `mmseg-cag adapt` (format {FORMAT}).\n{config_text(settings)}'
    write_bytes(files.root / 'adapt.py', text.encode())
    return load_config(files.root / 'adapt.py')


def adapt_model(
    config: Folder,
    checkpoint: Folder | None = None,
    *,
    target_images: Folder,
    work_dir: Folder = 'work_dirs/adapted',
    source_free: bool = False,
    target_labels: Folder | None = None,
    val_images: Folder | None = None,
    val_labels: Folder | None = None,
    effort: str = 'normal',
    resume: bool = False,
    cfg_options: Mapping[str, Any] | None = None,
) -> Run:
    """``mmseg-cag adapt``. It leaves a work dir, and in it ``adapted.pth``, which loads under ``config`` unchanged."""
    check_choice('--effort', effort, EFFORTS)
    if bool(val_images) != bool(val_labels):
        raise CAGError('--val-images and --val-labels go together. Give both, or neither.')
    files, given = WorkDir(work_dir), _open(Path(config), None if checkpoint is None else Path(checkpoint))
    folders = {'target': image_options(Path(target_images))}
    files.claim(resume)
    try:
        if files.checkpoints():
            cfg = load_config(files.root / 'adapt.py')
            begun = members(cfg.target_dataloader.dataset)[0].settings['data_prefix']
            if (cfg.load_from, begun) != (str(given.checkpoint), folders['target']['data_prefix']):
                raise CAGError(f'{files.root} holds a run from another checkpoint or target. Pass another --work-dir.')
        else:
            if val_images and val_labels:
                folders['val'] = _labelled(given, val_images, val_labels, partial=False)
            elif scored := _own_validation(given, folders['target']):
                folders['val'] = scored
            if target_labels:
                folders['labelled'] = _labelled(given, target_images, target_labels, partial=True)
            with config_key(f'the adaptation of {config}'):
                cfg = _write_config(given, files, folders, source_free, effort)
    finally:
        files.release()
    cfg.merge_from_dict({'work_dir': str(files.root), 'resume': True, **(cfg_options or {})})
    run = train(cfg)
    save_plain_checkpoint(load(files.root).model, files.root / 'adapted.pth')
    return run
