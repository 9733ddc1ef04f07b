"""Turn the other forms that an mmseg config comes in into the plain dicts of mmseg 1.x."""

import importlib
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.registry import Registry
from mmseg import registry
from mmseg.registry import DATASETS, MODELS, TRANSFORMS

from ..config_files import custom_modules
from ..errors import CAGError
from ..planning.given_model import STOCK_SEGMENTORS
from ..progress import note
from ..records import NewSettings, Settings, kind_of

_OF_THE_PREPROCESSOR = ('Normalize', 'Pad', 'DefaultFormatBundle', 'ImageToTensor')


def as_cag_segmentor(model: Settings) -> Settings:
    """A stock segmentor's config as that of the ``CAGSegmentor`` with the same weights. Any other is returned as is."""
    if kind_of(model) not in STOCK_SEGMENTORS:
        return model
    return {'data_preprocessor': {'type': 'SegDataPreProcessor'}, **model, 'type': 'CAGSegmentor'}


def _registry_name(kind: type, modules: set[str]) -> str:
    """``modules`` collects those that have to be imported for the names to be known."""
    if not kind.__module__.startswith(('mmseg.', 'mmcv.', 'mmengine.', 'torch.')):
        modules.add(kind.__module__)
    registries = [table for table in vars(registry).values() if isinstance(table, Registry)]
    registered = any(table.get(kind.__name__) is kind for table in registries)
    return kind.__name__ if registered else f'{kind.__module__}.{kind.__qualname__}'


def _with_names(value: Any, modules: set[str]) -> Any:
    if isinstance(value, Mapping):
        return {key: _with_names(item, modules) for key, item in value.items()}
    if isinstance(value, (list, tuple)):
        return type(value)(_with_names(item, modules) for item in value)
    return _registry_name(value, modules) if isinstance(value, type) else value


def from_python_style(cfg: Config) -> Config:
    """In mmengine's pure Python style a ``type`` is the class itself, which no config that we write could hold."""
    for package in ('models', 'datasets', 'engine', 'evaluation'):
        importlib.import_module(f'mmseg.{package}')
    modules: set[str] = set()
    settings = {key: _with_names(cfg[key], modules) for key in cfg.to_dict()}
    settings['default_scope'] = settings.get('default_scope') or 'mmseg'
    if modules:
        settings['custom_imports'] = {'imports': [*custom_modules(settings), *sorted(modules)]}
    return Config(settings, cfg.text, cfg.filename, format_python_code=False)


def is_for_mmseg_0(cfg: Config) -> bool:
    loaders = any(cfg.get(f'{name}_dataloader') for name in ('train', 'val', 'test'))
    collects = any(kind_of(step) == 'Collect' for step in _flattened(cfg.get('test_pipeline') or ()))
    return not loaders and (collects or (isinstance(cfg.get('data'), Mapping) and 'test' in cfg.data))


def _flattened(pipeline: Sequence[Settings]) -> Iterator[Settings]:
    """mmseg 0.x wraps its test steps in ``MultiScaleFlipAug``, which holds their scale."""
    for step in pipeline:
        if kind_of(step) != 'MultiScaleFlipAug':
            yield step
            continue
        scale = step.get('img_scale')
        scale = scale[len(scale) // 2] if isinstance(scale, list) and not isinstance(scale[0], int) else scale
        for inner in step['transforms']:
            if kind_of(inner) in ('Resize', 'AlignedResize'):
                yield {**inner, 'img_scale': scale}
            elif kind_of(inner) != 'RandomFlip':
                yield inner


def _newer_steps(pipeline: Sequence[Settings]) -> list[NewSettings]:
    steps = []
    for step in map(dict, _flattened(pipeline)):
        if kind_of(step) in ('Resize', 'AlignedResize'):
            scale, ratios = step.get('img_scale'), step.get('ratio_range')
            resize = {'type': 'RandomResize', 'ratio_range': ratios} if ratios else {'type': 'Resize'}
            steps += [{**resize, 'scale': tuple(scale), 'keep_ratio': step.get('keep_ratio', True)}] if scale else []
        elif kind_of(step) == 'RandomFlip':
            steps.append({'type': 'RandomFlip', 'prob': step.get('prob', step.get('flip_ratio')) or 0})
        elif kind_of(step) == 'Collect':
            steps.append({'type': 'PackSegInputs'})
        elif kind_of(step) not in _OF_THE_PREPROCESSOR:
            steps.append(step)
    return steps


def _newer_dataset(older: Any) -> NewSettings | None:
    """``None`` for one that mmseg 1.x does not have, such as DAFormer's pair of domains."""
    if not isinstance(older, Mapping):
        return None
    if kind_of(older) == 'RepeatDataset':
        return _newer_dataset(older['dataset'])
    kind = 'BaseSegDataset' if kind_of(older) == 'CustomDataset' else kind_of(older)
    if not isinstance(older.get('img_dir'), str) or DATASETS.get(kind) is None:
        return None
    kept = ('data_root', 'img_suffix', 'seg_map_suffix', 'reduce_zero_label', 'ignore_index')
    return {
        'type': kind,
        **{key: older[key] for key in kept if key in older},
        **({'ann_file': older['split']} if older.get('split') else {}),
        **({'metainfo': {'classes': older['classes']}} if older.get('classes') else {}),
        'data_prefix': {'img_path': older['img_dir'], 'seg_map_path': older.get('ann_dir') or ''},
        'pipeline': _newer_steps(older['pipeline']),
    }


def from_mmseg_0(cfg: Config, path: Path) -> Config:
    """The model, the preparation of its images, its optimiser and its training set, as mmseg 1.x names them."""
    older = cfg.to_dict()
    data, model = older.get('data') or {}, older.get('model') or {}
    pipeline = (data.get('test') or {}).get('pipeline') or older.get('test_pipeline') or []
    steps, heads = _newer_steps(pipeline), model.get('decode_head') or []
    parts = [model, model.get('backbone'), *(heads if isinstance(heads, list) else [heads])]
    unknown = [kind_of(part) for part in parts if part and MODELS.get(kind_of(part)) is None]
    if unknown := unknown + [kind_of(step) for step in steps if TRANSFORMS.get(kind_of(step)) is None]:
        raise CAGError(
            f'{path} is written for mmseg 0.x, and mmseg 1.x has no {", ".join(unknown)}. Register them through '
            "custom_imports, or migrate the config and convert the checkpoint's keys (mmseg's tools/model_converters)."
        )
    norm = next((step for step in _flattened(pipeline) if kind_of(step) == 'Normalize'), None)
    scaling = {'mean': norm['mean'], 'std': norm['std'], 'bgr_to_rgb': norm.get('to_rgb', True)} if norm else {}
    padding = {'size': tuple(older['crop_size'])} if older.get('crop_size') else {'size_divisor': 1}
    settings = {
        'default_scope': 'mmseg',
        **{key: older[key] for key in ('custom_imports',) if key in older},
        'model': {**model, 'data_preprocessor': {'type': 'SegDataPreProcessor', **scaling, **padding}},
        'test_pipeline': steps,
    }
    if optimiser := dict(older.get('optimizer') or {}):
        rates = optimiser.pop('paramwise_cfg', None)
        settings['optim_wrapper'] = {'type': 'OptimWrapper', 'optimizer': optimiser, 'paramwise_cfg': rates}
    if training := _newer_dataset(data.get('train')):
        settings['train_dataloader'] = {'batch_size': data.get('samples_per_gpu', 2), 'dataset': training}
    left = 'schedule' if training else 'schedule and its training data'
    note(f'{path} is written for mmseg 0.x. It is read as one for 1.x, without its {left}.')
    return Config(settings, format_python_code=False)
