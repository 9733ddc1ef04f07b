"""Read all of a config's data, to count it and to list every bad file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mmseg.registry import DATASETS
from prettytable import PrettyTable

from ..errors import CAGError, config_key
from ..formats.cures import for_set, with_flags_of
from ..progress import note
from ..records import NewSettings, Settings
from .check import check_dataset, entries, shared_images
from .content import contents
from .folder import FolderDataset
from .plausibility import copies_of_the_source, implausible
from .target import build_target
from .union import Member, SegDataset, build_union, kind_of, members
from .unused import describe_unused, files_of, unused_files

_KEYS = {
    'source': 'train_dataloader.dataset',
    'target': 'target_dataloader.dataset',
    'labelled': 'target_dataloader.dataset.labelled',
    'val': 'val_dataloader.dataset',
}


def _lenient(member: Member) -> Member:
    """Make a ``FolderDataset`` list its unpaired files and not raise on them, and turn its cache off."""
    is_folder = issubclass(DATASETS.get(kind_of(member.settings)) or object, FolderDataset)
    return replace(member, settings={**member.settings, 'strict': False, 'cache': False}) if is_folder else member


def _build(name: str, settings: Settings) -> SegDataset:
    parts = [_lenient(member) for member in members(settings)]
    if name != 'target':
        return build_union(parts)
    return build_target({'type': 'ConcatDataset', 'datasets': [member.mixing or member.settings for member in parts]})


def examine_sets(settings: Mapping[str, Settings]) -> tuple[NewSettings, np.ndarray]:
    """Check the dataset config of each set.

    Returns the findings of :func:`examine`, and the source's pixel counts as (images, classes).
    """
    found: NewSettings = {}
    faults: list[str] = []
    sound, pixels, read = {}, np.zeros((0, 0), np.int64), set()
    for name, config in settings.items():
        try:
            with config_key(_KEYS.get(name, f'the {name} set')):
                dataset = _build(name, config)
        except CAGError as error:
            found[name] = {'images': 0}
            faults.append(for_set(name, str(error)))
            continue
        findings = check_dataset(dataset, _title(name), note)
        found[name] = {'images': findings.images}
        if name != 'target':
            found[name]['pixels'] = dict(zip(dataset.metainfo['classes'], findings.pixels.sum(0).tolist(), strict=True))
        pixels = findings.pixels if name == 'source' else pixels
        faults += [for_set(name, fault) for fault in findings.faults]
        if not findings.faults:
            sound[name] = dataset
            read |= files_of(entries(dataset))
    if {'labelled', 'val'} <= set(sound):
        faults += shared_images(entries(sound['labelled']), entries(sound['val']))
    unused = {path: reason for name in sound for path, reason in _unused(settings[name], read).items()}
    warnings = [] if faults else _warnings(sound)
    return {**found, 'unused': unused, 'warnings': warnings, 'faults': list(dict.fromkeys(faults))}, pixels


def _title(name: str) -> str:
    return 'labelled target' if name == 'labelled' else name


def _warnings(sets: Mapping[str, SegDataset]) -> list[str]:
    infos = {name: entries(dataset) for name, dataset in sets.items()}
    held, warnings = {name: contents(listed) for name, listed in infos.items()}, []
    for name, dataset in sets.items():
        labelled = all('seg_map_path' in info for info in infos[name])
        found = implausible(infos[name], held[name], dataset.metainfo['classes'] if labelled else (), _title(name))
        warnings += [for_set(name, warning) for warning in found]
    if {'source', 'target'} <= set(sets):
        warnings += copies_of_the_source(held['source'], held['target'], infos['target'])
    return warnings


def _unused(settings: Settings, read: set[str]) -> dict[str, str]:
    """The unused files of each plain ``FolderDataset``. Benchmark sets are skipped, since they ship other files too."""
    found = {}
    for folder in (member.settings for member in members(settings) if kind_of(member.settings) == 'FolderDataset'):
        images, labels = (
            folder['data_prefix'].get(key) and Path(folder.get('data_root') or '', folder['data_prefix'][key])
            for key in ('img_path', 'seg_map_path')
        )
        if folder.get('indices') is None:
            found.update(unused_files(images, labels, read, folder.get('mask_words', ())))
    return found


def examine(cfg: Settings) -> NewSettings:
    """``images`` and ``pixels`` for each set, all ``faults``, and ``warnings`` of what looks misread."""
    settings = {}
    for name, key in _KEYS.items():
        node: Any = cfg
        for part in key.split('.'):
            node = (node or {}).get(part)
        if node is not None:
            settings[name] = node
    found = examine_sets(settings)[0]
    # A config is mended by its keys, so no flag is offered.
    return {**found, **{key: [with_flags_of((), text) for text in found[key]] for key in ('warnings', 'faults')}}


def warning_lines(found: Settings, more: str = '') -> list[str]:
    """The warnings to print. ``more`` is appended where a long list of unused files is cut short."""
    doubts = [f'warning: {text}' for text in found.get('warnings', ())]
    return [*describe_unused(found.get('unused', {}), more), *doubts]


def describe(found: Settings) -> str:
    sets = {name: found[name] for name in _KEYS if name in found}
    pixels = {name: entry['pixels'] for name, entry in sets.items() if 'pixels' in entry}
    table = PrettyTable(['pixels of', *pixels], align='r')
    for name in next(iter(pixels.values()), ()):
        table.add_row([name, *(f'{counts.get(name, 0):,}' for counts in pixels.values())])
    counts = [f'{name}: {entry["images"]} images' for name, entry in sets.items()]
    warnings = warning_lines(found, ' `mmseg-cag check CONFIG --json` lists them all.')
    return '\n'.join([*counts, table.get_string(), *warnings])
