"""Read all of a config's data, to count it and to list every bad file."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mmseg.registry import DATASETS
from prettytable import PrettyTable

from ..errors import CAGError, config_key
from ..progress import note
from ..records import NewSettings, Settings
from .check import check_dataset, entries, shared_images
from .folder import FolderDataset
from .pseudo_label import PseudoLabelDataset
from .union import Member, SegDataset, build_union, kind_of, members
from .unused import describe_unused, files_of, unused_files

_KEYS = {
    'source': 'train_dataloader.dataset',
    'target': 'target_dataloader.dataset',
    'labelled': 'target_dataloader.dataset.labelled',
    'val': 'val_dataloader.dataset',
}


def _lenient(member: Member) -> Member:
    """So that unpaired files are listed along with the other faults, and nothing is kept in memory."""
    ours = issubclass(DATASETS.get(kind_of(member.settings)) or object, FolderDataset)
    return replace(member, settings={**member.settings, 'strict': False, 'cache': False}) if ours else member


def _build(name: str, settings: Settings) -> SegDataset:
    parts = [_lenient(member) for member in members(settings)]
    if name != 'target':
        return build_union(parts)
    return PseudoLabelDataset({'datasets': [member.mixing or member.settings for member in parts]})


def examine_sets(settings: Mapping[str, Settings]) -> tuple[NewSettings, np.ndarray]:
    """As :func:`examine`, from each set's dataset config; and the source's (images, classes) pixel counts."""
    found: NewSettings = {}
    faults: list[str] = []
    sound, pixels, read = {}, np.zeros((0, 0), np.int64), set()
    for name, own in settings.items():
        try:
            with config_key(_KEYS[name]):
                dataset = _build(name, own)
        except CAGError as error:
            found[name] = {'images': 0}
            faults.append(str(error))
            continue
        findings = check_dataset(dataset, 'labelled target' if name == 'labelled' else name, note)
        found[name] = {'images': findings.images}
        if name != 'target':
            found[name]['pixels'] = dict(zip(dataset.metainfo['classes'], findings.pixels.sum(0).tolist(), strict=True))
        pixels = findings.pixels if name == 'source' else pixels
        faults += findings.faults
        if not findings.faults:
            sound[name] = dataset
            read |= files_of(entries(dataset))
    if {'labelled', 'val'} <= set(sound):
        faults += shared_images(entries(sound['labelled']), entries(sound['val']))
    unused = {path: reason for name in sound for path, reason in _unused(settings[name], read).items()}
    return {**found, 'unused': unused, 'faults': list(dict.fromkeys(faults))}, pixels


def _unused(settings: Settings, read: set[str]) -> dict[str, str]:
    """Of plain folders. A benchmark's hold files of other kinds by design."""
    found = {}
    for own in (member.settings for member in members(settings) if kind_of(member.settings) == 'FolderDataset'):
        images, labels = (
            own['data_prefix'].get(key) and Path(own.get('data_root') or '', own['data_prefix'][key])
            for key in ('img_path', 'seg_map_path')
        )
        if own.get('indices') is None:
            found.update(unused_files(images, labels, read, own.get('mask_words', ())))
    return found


def examine(cfg: Settings) -> NewSettings:
    """``images`` and ``pixels`` for each set, and all ``faults``."""
    settings = {}
    for name, key in _KEYS.items():
        own: Any = cfg
        for part in key.split('.'):
            own = (own or {}).get(part)
        if own is not None:
            settings[name] = own
    return examine_sets(settings)[0]


def describe(found: Settings) -> str:
    sets = {name: found[name] for name in _KEYS if name in found}
    pixels = {name: entry['pixels'] for name, entry in sets.items() if 'pixels' in entry}
    table = PrettyTable(['pixels of', *pixels], align='r')
    for name in next(iter(pixels.values()), ()):
        table.add_row([name, *(f'{counts.get(name, 0):,}' for counts in pixels.values())])
    counts = [f'{name}: {entry["images"]} images' for name, entry in sets.items()]
    unused = describe_unused(found.get('unused', {}), ' `mmseg-cag check CONFIG --json` lists them all.')
    return '\n'.join([*counts, table.get_string(), *unused])
