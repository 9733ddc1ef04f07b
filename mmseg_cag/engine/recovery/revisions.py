"""A shipped config may change between releases. A run that began under the earlier one keeps its settings."""

from collections.abc import Mapping
from typing import Any

from mmengine.config import Config

from ...errors import CAGError
from ...records import NewSettings, Settings
from ...storage.work_dir import WorkDir

_REVISION = 'recipe_revision'
# What is trained. The rest, such as where the data lies and how the job is launched, follows the command.
_TRAINED = (
    _REVISION, 'model', 'train_cfg', 'optim_wrapper', 'discriminator_optimizer', 'auto_scale_lr', 'pass_scales',
    'default_hooks.anchors', 'train_dataloader.batch_size', 'target_dataloader.batch_size',
    'crop_size', 'source_pipeline', 'target_pipeline',
)  # fmt: skip


def _take(key: str, begun: Settings, settings: NewSettings) -> None:
    *parents, name = key.split('.')
    for parent in parents:
        begun, settings = begun.get(parent) or {}, settings.get(parent) or {}
    if name in begun:
        settings[name] = begun[name]
    else:
        settings.pop(name, None)


def _take_pipelines(begun: Any, settings: Any) -> None:
    """At any depth of wrappers."""
    if isinstance(begun, Mapping) and isinstance(settings, dict):
        _take('pipeline', begun, settings)
        for key in ('dataset', 'datasets'):
            _take_pipelines(begun.get(key), settings.get(key))
    elif isinstance(begun, list) and isinstance(settings, list):
        for pair in zip(begun, settings, strict=False):
            _take_pipelines(*pair)


def keep_begun_recipe(cfg: Config) -> str | None:
    """Put the settings of the run in ``cfg.work_dir`` into ``cfg``, if their revision is lower. Says what it did."""
    files = WorkDir(cfg.get('work_dir') or '.')
    if not (cfg.get('resume') and cfg.get(_REVISION) and files.config.exists() and files.checkpoints()):
        return None  # without the stored config, the phases' own record still refuses other losses
    try:
        begun = Config.fromfile(files.config).to_dict()
    except Exception as error:
        raise CAGError(
            f'{files.config} is damaged ({error}), so the settings that this run began with are unknown. Remove it to '
            'resume under the given config.'
        ) from error
    if begun.get(_REVISION, 1) >= cfg[_REVISION]:
        return None
    for key in _TRAINED:
        _take(key, begun, cfg)
    for key in ('train_dataloader', 'target_dataloader'):
        _take_pipelines(begun.get(key), cfg.get(key))
    return (
        f'This run began under an earlier revision of its config, and resumes with the settings that it began with: '
        f'the model, losses, schedule, optimiser and crops in {files.config}. To change one, resume with that file and '
        '--cfg-options. For the new settings, pass another --work-dir.'
    )
