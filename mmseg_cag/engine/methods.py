"""Put a config's ``method`` on its schedule.

The config keeps its network, data, optimiser, total length, BatchNorm setting and way of training on the source. The
method says which phases there are, and what they do with the target. So the rows of a table differ in the method alone.
"""

import copy
import itertools
import re
from collections.abc import Mapping, Sequence
from typing import Any

from mmengine.config import Config
from mmseg.registry import MODELS

from ..datasets.oracle import labelled_target
from ..errors import CAGError
from ..records import NewSettings, Settings
from .schedule import Phase, build_schedule

_KINDS = ('pretrain', 'warmup', 'stage')
_KEYS = ('name', *_KINDS, 'num_stages', 'anchors', 'model', 'uses_target_labels')
_LENGTH = ('iters', 'epochs', 'drop_last', 'share_of')
_RATES = ('lr', 'lr_mults', 'partner_lr', 'power', 'ramp', 'ramp_share', 'decay_share')
# What a phase on the source alone may add to plain cross-entropy. Every method gets it, so no baseline is weakened.
_SOURCE_TRAINING = ('losses', 'sampler', 'class_weights', 'class_priors')
_THROUGHOUT = ('freeze_bn', 'settle_bn', 'pool_ranks')  # of the first phase, for all of a method's
# The settings of AnchorHook that say how much a pass may cost, and not how it labels.
_PASS_SIZES = ('type', 'source_images', 'target_images')
_MARGINS = ('ignore_top', 'ignore_bottom', 'ignore_sides')
_DEFAULT_ITERS = 40_000


def _is_pending(method: object) -> bool:
    """Whether a config's ``method`` has yet to be applied. Afterwards only its name is left."""
    return isinstance(method, Mapping) and any(kind in method for kind in _KINDS)


def merge_options(cfg: Config, options: Settings) -> None:
    """Merge the command line's dotted keys, so that they also hold once the config's method is applied."""
    if not options or not _is_pending(cfg.get('method')):
        return cfg.merge_from_dict(options)
    # These may name a teacher or a loss that only the method has.
    parts = re.compile(r'train_cfg\.(warmup|stage\d*)\.(losses|augment|teacher|sampler)\b')
    cfg.merge_from_dict({key: value for key, value in options.items() if not parts.match(key)})
    cfg.method['options'] = list(options.items())


def apply_method(cfg: Config) -> str | None:
    """Rewrite ``cfg`` for its ``method``, and return a line for the log. Applying it again changes nothing."""
    method = cfg.get('method')
    if not _is_pending(method):
        return None
    method = copy.deepcopy(method.to_dict() if hasattr(method, 'to_dict') else method)
    options = method.pop('options', ())
    if unknown := [key for key in method if key not in _KEYS]:
        raise CAGError(f'method.{unknown[0]} is not a setting. Use {", ".join(_KEYS)}.')
    if cfg.get('optim_wrapper') is None:
        raise CAGError('A method has no optimiser. Give the config one, as optim_wrapper=dict(optimizer=dict(...)).')
    given = dict(cfg.to_dict().get('train_cfg') or {})
    loop = {'type': 'CAGTrainLoop', **_picked(given, ('val_interval',))}
    phases = _config_phases(given)
    cfg.train_cfg = {**loop, **method_schedule(method, phases)}
    if 'anchors' in method:
        hooks = cfg.setdefault('default_hooks', {})
        hooks['anchors'] = {
            'type': 'AnchorHook',
            **_picked(hooks.get('anchors') or {}, _PASS_SIZES),
            **method['anchors'],
        }
    # The search follows a pretrain, which most methods lack, so it would favour the others.
    searched = cfg.get('default_hooks', {}).pop('scale', None)
    cfg.merge_from_dict({'model': method.get('model', {})})
    if method.get('uses_target_labels'):
        cfg.train_dataloader['dataset'] = labelled_target(cfg)
        if scales := cfg.get('pass_scales'):
            scales['source'] = scales.get('target')
    cfg.merge_from_dict({key: value for key, value in options if _is_overruled(key, cfg, method, phases[0])})
    cfg.method = _picked(method, ('name', 'uses_target_labels'))
    return (
        f"Training by the method {method.get('name')}, for the config's number of steps. Its phases, target losses and "
        "labelling take the place of the config's. To change one of them, set it under `method`."
    ) + (" The target stays at the config's scale, as it does for every method." if searched else '')


def _is_overruled(option: str, cfg: Config, method: Settings, first: Phase) -> bool:
    """Whether an option of the command line must be set again, now that ``method`` has rewritten ``cfg``."""
    section, part, key, *_ = *option.split('.'), '', ''
    if section == 'model':
        return part in method.get('model', {})
    if section != 'train_cfg':
        return (section, part) == ('default_hooks', 'anchors')
    if not key or key in _LENGTH:  # the method has divided the steps among its own phases
        return False
    if part in cfg.train_cfg or part in [f'stage{number + 1}' for number in range(cfg.train_cfg['num_stages'])]:
        return True
    handed_on = (*_RATES, *_THROUGHOUT, *(() if first.objective.trains_on_target else (*_SOURCE_TRAINING, 'augment')))
    if part in (first.name, _kind(first.name)) and key in handed_on:
        return False
    raise CAGError(
        f'--cfg-options sets {option}, but the method {method.get("name")} has no phase {part}, so it would change '
        'nothing. Leave it out, or set it for a phase that the method has.'
    )


def _config_phases(train_cfg: Settings) -> list[Phase]:
    """``train_cfg`` may also be one of mmseg's own, or be missing."""
    if 'max_epochs' in train_cfg:
        raise CAGError('A method cannot take train_cfg.max_epochs. Give the length as train_cfg.max_iters.')
    if not any(train_cfg.get(kind) for kind in _KINDS):
        return build_schedule({'pretrain': {'iters': train_cfg.get('max_iters', _DEFAULT_ITERS)}})
    return build_schedule({'num_stages': 1, **train_cfg})


def method_schedule(method: Settings, phases: Sequence[Phase]) -> NewSettings:
    """The ``train_cfg`` of ``method`` on a config that has ``phases``."""
    first, kinds = phases[0], [kind for kind in _KINDS if method.get(kind) is not None]
    shared = {**_picked(first.settings, _THROUGHOUT), 'freeze_bn': first.objective.freeze_bn}
    if not first.objective.trains_on_target:
        shared.update(_picked(first.settings, _SOURCE_TRAINING), augment=_source_augmentations(first))
    lengths = _lengths(method, kinds, phases)
    schedule: NewSettings = {}
    for number, (name, length) in enumerate(lengths.items()):
        # A later phase goes on from a trained network, so it takes the rates of the config's later phases.
        alike = [phase for phase in phases[1:] if number and _kind(phase.name) == _kind(name)] or [first]
        rates = next((phase for phase in alike if phase.name == name), alike[-1]).settings
        stated = {key: value for key, value in method[_kind(name)].items() if key != 'share'}
        merged = {key: {**shared.get(key, {}), **stated.get(key, {})} for key in ('losses', 'augment')}
        if stated.get('teacher'):
            merged['teacher'] = {**_ignored_margins(phases, stated['teacher']), **stated['teacher']}
        settings = {**shared, **_picked(rates, _RATES), **stated, **merged, **length}
        schedule[name] = {key: value for key, value in settings.items() if value != {}}
    return _with_stages_joined(schedule)


def _lengths(method: Settings, kinds: Sequence[str], phases: Sequence[Phase]) -> dict[str, Settings]:
    """Each phase's length, in the keys of ``train_cfg``. Together they are as long as ``phases``."""
    if len(kinds) > 1 and list(kinds) == list(dict.fromkeys(_kind(phase.name) for phase in phases)):
        return {phase.name: _picked(phase.settings, _LENGTH) for phase in phases}
    stages = method.get('num_stages', 1)
    shares = {kind: method[kind].get('share', 1) for kind in kinds if kind != 'stage'}
    if 'stage' in kinds:
        shares.update({f'stage{number + 1}': method['stage'].get('share', 1) / stages for number in range(stages)})
    kept = {}
    if len(kinds) > 1 and len(phases) > 1 and kinds[0] == phases[0].name == 'pretrain':
        # The methods that begin with a source model then all begin with the same one.
        kept['pretrain'], phases = _picked(phases[0].settings, _LENGTH), phases[1:]
        del shares['pretrain']
    edges = [edge / sum(shares.values()) for edge in itertools.accumulate(shares.values(), initial=0)]
    return {
        **kept,
        **{name: _part(phases, *span) for name, span in zip(shares, itertools.pairwise(edges), strict=True)},
    }


def _part(phases: Sequence[Phase], start: float, end: float) -> Settings:
    if all(phase.iters is not None for phase in phases):
        total = sum(phase.iters or 0 for phase in phases)
        return {'iters': round(end * total) - round(start * total)}
    # The steps of an epoch are not known until the data and the ranks are.
    return {'share_of': {'lengths': [_picked(phase.settings, _LENGTH) for phase in phases], 'span': [start, end]}}


def _with_stages_joined(schedule: NewSettings) -> NewSettings:
    """What all stages have in common goes under ``stage``, as a person would write it."""
    stages = {name: settings for name, settings in schedule.items() if _kind(name) == 'stage'}
    others = {name: settings for name, settings in schedule.items() if name not in stages}
    if not stages:
        return {**others, 'num_stages': 0}
    common = {
        key: value
        for key, value in next(iter(stages.values())).items()
        if all(settings.get(key) == value for settings in stages.values())
    }
    changes = {name: {key: settings[key] for key in settings if key not in common} for name, settings in stages.items()}
    return {
        **others,
        'stage': common,
        **{name: rest for name, rest in changes.items() if rest},
        'num_stages': len(stages),
    }


def _ignored_margins(phases: Sequence[Phase], teacher: Settings) -> NewSettings:
    """Those of a teacher of the same kind in the config. They belong to its target's images, and not to its method."""
    given = [phase.objective.teacher or {} for phase in phases]
    return next((_picked(each, _MARGINS) for each in given if each.get('type') == teacher.get('type')), {})


def _source_augmentations(phase: Phase) -> NewSettings:
    """Those that never look at the target. The others, such as style transfer, are a method's to add."""
    return {name: part for name, part in phase.objective.augment.items() if not MODELS.build(dict(part)).needs_target}


def _kind(name: str) -> str:
    return name.rstrip('0123456789')


def _picked(settings: Mapping[str, Any], keys: Sequence[str]) -> NewSettings:
    return {key: settings[key] for key in keys if settings.get(key) is not None}
