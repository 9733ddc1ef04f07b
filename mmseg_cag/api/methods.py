"""Choose one of the shipped methods for a config, which may be a plain mmseg one."""

from pathlib import Path

from mmengine.config import Config

from ..config_files import config_path, custom_modules
from ..engine.methods import merge_options
from ..errors import CAGError
from ..planning.given_model import STOCK_SEGMENTORS
from ..records import NewSettings, Settings, kind_of

_FOLDER = '_base_/methods'


def method_names() -> list[str]:
    return sorted(path.stem for path in Path(config_path(_FOLDER)).glob('*.py'))


def with_method(cfg: Config, name: str | None = None, options: Settings | None = None) -> Config:
    """``cfg``, changed to train by the shipped method or the file ``name``, or else by the method that it inherits.

    ``options`` are those of the command line, by dotted key. They hold against the method's own settings.
    """
    options = dict(options or {})
    if name is not None:
        if name not in method_names() and not Path(name).is_file():
            raise CAGError(f'--method is {name!r}. Use one of {", ".join(method_names())}, or the path of a file.')
        path = config_path(f'{_FOLDER}/{name}.py') if name in method_names() else name
        if (method := Config.fromfile(path).get('method')) is None:
            raise CAGError(f'{path} sets no `method`. Write it like those in {config_path(_FOLDER)}.')
        if (cfg.get('method') or {}).get('uses_target_labels') and 'pretrain' not in cfg.method:
            raise CAGError('This is the stored config of an oracle, whose source is the target. Give the original one.')
        cfg.method = method
        cfg.merge_from_dict({'method': cfg.get('method_changes', {}).get(method.get('name'), {})})
    if cfg.get('method') and 'runner_type' not in cfg:
        replaced = [key for key in options if key.startswith(('train_cfg.max_', 'param_scheduler'))]
        cfg.merge_from_dict({key: options.pop(key) for key in replaced})
        _take_over(cfg)
    merge_options(cfg, options)
    return cfg


def _take_over(cfg: Config) -> None:
    """Give a plain mmseg config our runner, hooks and segmentor. Without them its method would be passed over."""
    runtime = Config.fromfile(config_path('_base_/runtime.py')).to_dict()
    hooks = {**runtime['default_hooks'], **cfg.to_dict().get('default_hooks', {})}
    if kind_of(hooks.get('checkpoint') or {}) == 'CheckpointHook':
        kept = {key: value for key, value in hooks['checkpoint'].items() if key not in ('by_epoch', 'type')}
        hooks['checkpoint'] = {**runtime['default_hooks']['checkpoint'], **kept}
    cfg.merge_from_dict({key: value for key, value in runtime.items() if key not in cfg})
    cfg.default_hooks = hooks
    cfg.custom_imports.imports = list(dict.fromkeys(['mmseg_cag', *custom_modules(cfg)]))
    if kind_of(cfg.model) in STOCK_SEGMENTORS:
        cfg.model.type = 'CAGSegmentor'
    schedulers, length = cfg.pop('param_scheduler', None) or [], cfg.get('train_cfg') or {}
    if 'max_iters' in length:
        decay = _decay([schedulers] if isinstance(schedulers, dict) else schedulers)
        cfg.train_cfg = {
            'pretrain': {'iters': length['max_iters'], **decay},
            'val_interval': length.get('val_interval'),
        }
    elif schedulers:
        raise CAGError('With a method, param_scheduler needs the length as train_cfg.max_iters. Set that.')


def _decay(schedulers: list[Settings]) -> NewSettings:
    settings: NewSettings = {'power': 0}
    for scheduler in schedulers:
        if kind_of(scheduler) in ('PolyLR', 'PolyLRRatio'):
            settings['power'] = scheduler.get('power', 1.0)
        elif kind_of(scheduler) == 'LinearLR' and not scheduler.get('begin') and 'end' in scheduler:
            settings['ramp'] = scheduler['end']
        else:
            raise CAGError(
                f'A method cannot take {kind_of(scheduler)} in param_scheduler. Use PolyLR, after any LinearLR.'
            )
    return settings
