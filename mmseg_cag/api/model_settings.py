"""The settings in a ``.cag`` file: how a config becomes them, and how they safely become a config again.

To mmengine even plain data is code. A ``type`` of ``os.system`` is imported and called, and mmseg unpickles a
``class_weight`` that names a file. So a file may name registered classes alone, and its other texts are single words.
"""

import re
from collections.abc import Iterator, Mapping, Sequence
from pathlib import Path
from typing import Any

from mmengine.config import Config
from mmengine.registry import Registry, init_default_scope
from mmseg import registry
from mmseg.models.losses.utils import get_class_weight

from ..datasets.chosen_scales import target_profiles
from ..datasets.union import prediction_steps
from ..errors import CAGError, DamagedFileError
from ..methods.ensemble import inference_settings
from ..networks import TransformersEncoder
from ..planning import given_model
from ..planning.run_labels import SCHEMES_KEY, run_labels
from ..progress import note
from ..records import NewSettings, Settings, Stored, kind_of
from ..storage.migration import migrate_config
from ..storage.trained_model import TrainedModel

# Each part of the settings, and the registries that its classes may come from.
_PARTS: dict[str, tuple[Registry, ...]] = {
    'model': (registry.MODELS, registry.TASK_UTILS),
    'test_pipeline': (registry.TRANSFORMS,),
    'training_steps': (registry.TRANSFORMS,),
    'optim_wrapper': (registry.OPTIM_WRAPPERS, registry.OPTIMIZERS, registry.OPTIM_WRAPPER_CONSTRUCTORS),
    SCHEMES_KEY: (),
    'profiles': (),
    'target_bits': (),
    # Earlier releases wrote these two in place of the profiles.
    'target_scale': (),
    'target_pixel_size': (),
}
_CLASS_KEYS = ('type', 'constructor')
# These would fetch or open other files, and the model file has all the weights.
_FILE_KEYS = ('init_cfg', 'pretrained', 'checkpoint', 'checkpoint_path', 'backend_args', 'file_client_args')
_NAME_KEYS = ('model_name', 'channels')  # a timm model, and the endings of the bands' file names
_WORD, _NAME = re.compile(r'[\w+-]*'), re.compile(r'[^/\\:]*')
_SCOPE = re.compile(r'^(mmseg|mmengine)\.')


def _without_files(settings: Any) -> Any:
    if isinstance(settings, (list, tuple)):
        return type(settings)(map(_without_files, settings))
    if not isinstance(settings, Mapping):
        return settings
    if kind_of(settings) == TransformersEncoder.__name__:  # its checkpoint also describes its architecture
        settings = TransformersEncoder.standalone(settings)
    kept = {key: _without_files(value) for key, value in settings.items() if key not in (*_FILE_KEYS, '_scope_')}
    if isinstance(settings.get('pretrained'), bool) or kind_of(settings) == 'TIMMBackbone':
        kept['pretrained'] = False  # where it is a switch, its default may be to download
    if isinstance(kept.get('class_weight'), str):
        kept['class_weight'] = list(map(float, get_class_weight(kept['class_weight'])))
    return kept


def _is_registered(name: object, registries: Sequence[Registry]) -> bool:
    """Unlike ``Registry.get``, it never imports what the name points to."""
    for table in registries:
        while table is not None:
            table.import_from_location()
            if isinstance(name, str) and _SCOPE.sub('', name) in table.module_dict:
                return True
            table = table.parent
    return False


def _faults(value: Any, registries: Sequence[Registry], where: str, key: str = '') -> Iterator[str]:
    if key in _CLASS_KEYS:
        if not _is_registered(value, registries):
            yield f'{where} is {value!r}, which is no registered class'
    elif (key in _FILE_KEYS and value) or key in ('_scope_', '_base_'):
        yield f'{where} could open other files'
    elif isinstance(value, Mapping):
        for name, item in value.items():
            yield from _faults(item, registries, f'{where}.{name}', name)
    elif isinstance(value, (list, tuple)):
        for place, item in enumerate(value):
            yield from _faults(item, registries, f'{where}.{place}', key)
    elif isinstance(value, str) and not (_NAME if key in _NAME_KEYS else _WORD).fullmatch(value):
        yield f'{where} is {value!r}, which could name a file or code'


def _checked(settings: Settings) -> tuple[NewSettings, str | None]:
    """The known parts, and their first fault. An optimiser with a fault is left out, since prediction needs none."""
    parts = {name: settings.get(name) for name in _PARTS}
    faults = {name: next(_faults(value, _PARTS[name], name), None) for name, value in parts.items()}
    if fault := faults.pop('optim_wrapper'):
        note(f'{fault}. The optimiser is left out, so `adapt` would use its default one.')
        parts['optim_wrapper'] = None
    return parts, next(filter(None, faults.values()), None)


def portable_settings(given: TrainedModel) -> NewSettings:
    """What ``predict``, ``score`` and ``adapt`` need of a config, with no path in it."""
    cfg, crop = given.cfg.to_dict(), tuple(given_model.crop_size(given, 0))
    flip = {'type': 'RandomFlip', 'prob': 0.5 * given_model.mirrors(given)}
    settings = {
        'model': inference_settings(given_model.model_settings(given)),
        'test_pipeline': prediction_steps(cfg),
        'training_steps': [{'type': 'RandomCrop', 'crop_size': crop}, flip] if all(crop) else [flip],
        'optim_wrapper': cfg.get('optim_wrapper'),
        SCHEMES_KEY: run_labels(cfg, given.metainfo).schemes,
        'profiles': {'target': [profile.settings for profile in target_profiles(cfg)]},
        'target_bits': cfg.get('target_bits'),
    }
    settings, fault = _checked(_without_files(settings))
    if fault:
        raise CAGError(f'This model cannot be one file: {fault}. Change that key, or export it with --out DIR.')
    return settings


def config_in(description: Stored, path: Path) -> Config:
    """The config of a model file. It has no data, and is enough for ``predict``, ``score`` and ``adapt``."""
    try:
        settings, fault = _checked(description['settings'])
        if fault:
            raise CAGError(
                f"{path} is refused: {fault}. If the model uses its author's own classes, and you trust those, import "
                'their module and then call mmseg_cag.load.'
            )
        folder = {'type': 'FolderDataset', 'metainfo': {key: description[key] for key in ('classes', 'palette')}}
        cfg = {
            'default_scope': 'mmseg',
            'model': dict(settings['model']),
            **{key: settings[key] for key in ('test_pipeline', 'optim_wrapper', 'profiles')},
            **{key: settings[key] for key in ('target_bits', 'target_pixel_size')},
            'pass_scales': {'target': settings['target_scale'] or {}},
            'train_dataloader': {'dataset': {**folder, 'pipeline': list(settings['training_steps'])}},
            SCHEMES_KEY: list(map(dict, settings[SCHEMES_KEY])),
        }
        target_profiles(cfg)
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise DamagedFileError(f'{path} is damaged: its settings are incomplete ({error}). Export it again.') from error
    init_default_scope('mmseg')
    return migrate_config(Config(cfg, format_python_code=False))
