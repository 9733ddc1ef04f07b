"""Read all of a config's data, to count it and to list every bad file."""

import os
from collections import defaultdict
from collections.abc import Mapping, Sequence
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
from mmseg.registry import DATASETS
from prettytable import PrettyTable

from ..errors import CAGError, config_key
from ..formats.cures import for_set, with_flags_of
from ..formats.names import split_slice
from ..progress import note
from ..records import NewSettings, Settings, kind_of
from .check import check_dataset, entries, shared_images
from .content import contents, files_of
from .folder import FolderDataset
from .misplacement import Doubt
from .plausibility import copies_of_the_source, implausible
from .target import build_target
from .union import Member, SegDataset, build_union, members
from .unused import describe_unused, unused_files

_KEYS = {
    'source': 'train_dataloader.dataset',
    'target': 'target_dataloader.dataset',
    'labelled': 'target_dataloader.dataset.labelled',
    'val': 'val_dataloader.dataset',
}
_TRAINED_ON = ('source', 'labelled')  # a set for scoring keeps its odd files, so that its scores stay comparable


def _lenient(member: Member) -> Member:
    """Make a ``FolderDataset`` list its unpaired files and not raise on them, and turn its cache off."""
    is_folder = issubclass(DATASETS.get(kind_of(member.settings)) or object, FolderDataset)
    return replace(member, settings={**member.settings, 'strict': False, 'cache': False}) if is_folder else member


def _build(name: str, settings: Settings) -> SegDataset:
    parts = [_lenient(member) for member in members(settings)]
    if name != 'target':
        return build_union(parts)
    return build_target({'type': 'ConcatDataset', 'datasets': [member.mixing or member.settings for member in parts]})


def examine_sets(settings: Mapping[str, Settings], excluding: bool = False) -> tuple[NewSettings, np.ndarray]:
    """Check the dataset config of each set.

    Returns the findings of :func:`examine`, and the source's pixel counts as (images, classes). A caller that is
    ``excluding`` them is given the ``misfits`` of each set: images whose training labels would otherwise be faults.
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
    warnings, misfits = [], defaultdict[str, list[str]](list)
    for name, doubt in [] if faults else _doubts(sound, settings):
        text = for_set(name, doubt.text)
        if not (_is_checked(settings[name]) and (doubt.whole or (doubt.images and name in _TRAINED_ON))):
            warnings.append(text)
        elif excluding and not doubt.whole and 2 * _share(sound[name], [*misfits[name], *doubt.images]) <= 1:
            misfits[name] += doubt.images
            note(f'warning: {text} They are left out. If they are right, pass --trust-labels.')
        else:
            faults.append(f'{text[0].upper()}{text[1:]} If they are right, say so (trusted=True; --trust-labels).')
    found |= {'unused': unused, 'warnings': warnings, 'faults': list(dict.fromkeys(faults))}
    return found | ({'misfits': {} if faults else dict(misfits)} if excluding else {}), pixels


def _share(dataset: SegDataset, paths: Sequence[str]) -> float:
    """The share of its entries that are these images, or slices of them."""
    wanted, images = set(paths), (info['img_path'] for info in entries(dataset))
    return float(np.mean([not wanted.isdisjoint([path, split_slice(path)[0]]) for path in images]))


def _is_checked(settings: Settings) -> bool:
    """Whether labels that look wrong are kept out of a run. A benchmark's set is used as it was published."""
    parts = [member.settings for member in members(settings)]
    return all(kind_of(part) == 'FolderDataset' and not part.get('trusted') for part in parts)


def _title(name: str) -> str:
    return 'labelled target' if name == 'labelled' else name


def _doubts(sets: Mapping[str, SegDataset], settings: Mapping[str, Settings]) -> list[tuple[str, Doubt]]:
    """Each with the name of its set."""
    infos = {name: entries(dataset) for name, dataset in sets.items()}
    held, doubts = {name: contents(listed) for name, listed in infos.items()}, []
    for name, dataset in sets.items():
        classes = dataset.metainfo['classes'] if all('seg_map_path' in info for info in infos[name]) else ()
        thorough = name in _TRAINED_ON and _is_checked(settings[name])
        doubts += [(name, doubt) for doubt in implausible(infos[name], held[name], classes, _title(name), thorough)]
    if {'source', 'target'} <= set(sets):
        doubts += [
            ('target', Doubt(text)) for text in copies_of_the_source(held['source'], held['target'], infos['target'])
        ]
    return doubts


def _unused(settings: Settings, read: set[str]) -> dict[str, str]:
    """The unused files of each plain ``FolderDataset``. Benchmark sets are skipped, since they ship other files too."""
    found = {}
    for folder in (member.settings for member in members(settings) if kind_of(member.settings) == 'FolderDataset'):
        images, labels = (
            folder['data_prefix'].get(key) and Path(folder.get('data_root') or '', folder['data_prefix'][key])
            for key in ('img_path', 'seg_map_path')
        )
        if folder.get('indices') is None:
            unused = unused_files(images, labels, read, folder.get('mask_words', ()))
            listed = {
                os.path.abspath(root / name)
                for root in filter(None, (images, labels))
                for name in folder.get('exclude', ())
            }
            found.update({path: 'it is listed in exclude' if path in listed else why for path, why in unused.items()})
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
