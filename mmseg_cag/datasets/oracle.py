"""The target set with its true labels, for the one method that is allowed to train on them."""

from collections.abc import Mapping

from mmseg.registry import DATASETS

from ..errors import CAGError
from ..records import NewSettings, Settings, kind_of
from .union import members


def labelled_target(cfg: Settings) -> NewSettings:
    """The config of a dataset. ``oracle_labels`` has what each target dataset lacks to find its labels."""
    parts = members(cfg['target_dataloader']['dataset'])
    changes = cfg.get('oracle_labels') or {}
    changes = [changes] * len(parts) if isinstance(changes, Mapping) else changes
    if len(changes) != len(parts):
        raise CAGError(f'oracle_labels has {len(changes)} entries for {len(parts)} target datasets. Give one for each.')
    datasets = []
    for part, change in zip(parts, changes, strict=True):
        folders = part.settings.get('data_prefix') or getattr(DATASETS.get(kind_of(part.settings)), 'FOLDERS', {})
        folders = {**folders, **change.get('data_prefix', {})}
        if 'seg_map_path' not in folders:
            raise CAGError(
                "The method oracle trains on the target's true labels, and the config does not say where they are. Set "
                "oracle_labels=dict(data_prefix=dict(seg_map_path='DIR')), with any other keys that reading them needs."
            )
        steps = list(part.settings['pipeline'])
        if not any(kind_of(step) in ('LoadAnnotations', 'LoadAnyLabel') for step in steps):
            steps.insert(1, {'type': 'LoadAnnotations'})
        datasets += [{**part.settings, **change, 'data_prefix': folders, 'pipeline': steps}] * part.times
    return datasets[0] if len(datasets) == 1 else {'type': 'ConcatDataset', 'datasets': datasets}
