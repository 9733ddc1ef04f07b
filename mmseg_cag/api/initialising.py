"""From folders to a config."""

import colorsys
import os
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmengine.registry import init_default_scope
from mmseg.registry import DATASETS, TRANSFORMS

from ..datasets.transforms import load_image, load_label
from ..datasets.union import SegDataset
from ..datasets.whole_images import resize_step
from ..engine.labelling.passes import covering_sample, evenly
from ..errors import CAGError, raise_faults
from ..formats.annotations.labelme import MODEL_LABELLED, LabelmeExport
from ..formats.class_list import ClassList
from ..formats.labels import ambiguous_255
from ..formats.listing import list_pictures, without_masks
from ..formats.pairing import describe_rule
from ..networks.dino import dino_weights
from ..planning.config_text import adapt_text
from ..planning.contact_sheet import contact_sheet
from ..planning.label_source import LabelFlags, image_options, labelled_options
from ..planning.measure import Looks, measure_looks, measure_structures
from ..planning.plan import DEVICES, EFFORTS, Choice, Plan, make_plan
from ..planning.ranges import measure_reading
from ..progress import note
from ..storage.files import write_bytes
from .checking import describe, examine_sets

Folder = str | os.PathLike[str]
Words = Folder | Sequence[str | int]
_MEASURED_IMAGES, _SHOWN_IMAGES = 40, 3
_CACHE_BYTES = 2 * 10**9


@dataclass(frozen=True)
class Setup:
    config: Path
    contact_sheet: Path
    findings: str  # what was read, for people to check


def _words(given: Words) -> list[str]:
    return [os.fspath(given)] if isinstance(given, (str, os.PathLike)) else [str(word) for word in given]


def default_device() -> str:
    return 'cuda' if torch.cuda.is_available() else 'cpu'


def check_choice(flag: str, value: str, known: Mapping[str, object]) -> None:
    if value not in known:
        raise CAGError(f'{flag} is {value!r}. Use one of {", ".join(known)}.')


def spread_palette(count: int) -> list[list[int]]:
    # Steps of the golden ratio keep neighbouring classes' hues apart.
    made = [colorsys.hsv_to_rgb(0.6 + 0.618 * index, 0.65, (0.95, 0.7)[index % 2]) for index in range(count)]
    return [[round(255 * level) for level in rgb] for rgb in made]


def _palette(classes: ClassList) -> list[list[int]]:
    given: list[Any] = [classes.colours[name] for name in classes.names]
    return [list(own[0]) if own else made for own, made in zip(given, spread_palette(len(given)), strict=True)]


def _in_class_order(options: dict[str, Any], scheme: ClassList, names: list[str]) -> dict[str, Any]:
    if 'label_format' in options or scheme.names == names:  # an export is matched by name
        return options
    if sorted(scheme.names) != sorted(names):
        raise CAGError('--val-classes must name the same classes as --classes.')
    values = options.get('label_values', range(len(names)))
    return {**options, 'label_values': [values[scheme.names.index(name)] for name in names]}


def _target_label_options(images: Path, labels: Path, flags: LabelFlags) -> tuple[dict[str, Any], ClassList]:
    options, scheme = labelled_options(images, labels, replace(flags, suffix=None), partial=True)
    if options.get('label_format') == 'labelme' and (unchecked := LabelmeExport(labels).unchecked()):
        note(
            f'warning: {len(unchecked)} files in {labels}, such as {unchecked[0]}, still have the flag '
            f'{MODEL_LABELLED!r}. They are taken as true: correct them first, then clear the flag.'
        )
    return options, scheme


def sample_paths(options: Mapping[str, Any]) -> list[str]:
    folder, labels = Path(options['data_prefix']['img_path']), options['data_prefix'].get('seg_map_path')
    names = without_masks(list_pictures(folder, [], labels and Path(labels)), options.get('mask_words', ()))
    return [str(folder / names[index]) for index in evenly(len(names), _MEASURED_IMAGES)]


def loader_step(reading: Mapping[str, Any]) -> dict[str, Any]:
    return {'type': 'LoadAnyImage', **reading}


def looks_of(dataset: SegDataset) -> Looks:
    return measure_looks(load_image(dataset.get_data_info(index)) for index in evenly(len(dataset), _MEASURED_IMAGES))


def if_available(opinion: Choice[dict[str, Any] | None]) -> Choice[dict[str, Any] | None]:
    """Its weights are fetched now and the outcome is written down, so that training never depends on a network."""
    if opinion.value is None:
        return opinion
    try:
        dino_weights()
    except CAGError as error:
        note(f'warning: going on without a second opinion on the target, which usually gives a better model. {error}')
        return Choice(None, f"DINOv2's weights could not be fetched. With them, set opinion={opinion.value}.")
    return opinion


def _rules(sets: Mapping[str, SegDataset]) -> list[str]:
    lines = []
    for name, dataset in sets.items():
        info = dataset.get_data_info(0)
        if 'seg_map_path' in info:
            image, label = (os.path.basename(info[key]) for key in ('img_path', 'seg_map_path'))
            shared = len(dataset) > 1 and dataset.get_data_info(1)['seg_map_path'] == info['seg_map_path']
            lines.append(
                f'{name}: '
                + (f'{label} lists images by name, such as {image}' if shared else describe_rule(image, label))
            )
    return lines


def _check_classes(found: Mapping[str, Any]) -> None:
    absent = [name for name, count in found['source']['pixels'].items() if not count]
    if len(found['source']['pixels']) - len(absent) < 2:
        raise CAGError('The labels in --source-labels show fewer than two classes. Check --classes and --ignore.')
    if absent:
        note(f'warning: no source label has {", ".join(absent)}, so that cannot be learnt. Check --classes.')


def _sheet(sets: Mapping[str, SegDataset], pixels: np.ndarray, plan: Plan) -> bytes:
    def scaled(domain: str, index: int) -> np.ndarray:
        resize = TRANSFORMS.build(resize_step(plan.scales.value[domain]))
        return resize({'img': load_image(sets[domain].get_data_info(index))})['img']

    source, target = sets['source'], sets['target']
    return contact_sheet(
        [
            (scaled('source', index), load_label(source.get_data_info(index)))
            for index in covering_sample(pixels, _SHOWN_IMAGES)[:6]
        ],
        [scaled('target', index) for index in evenly(len(target), _SHOWN_IMAGES)],
        source.metainfo['classes'],
        source.metainfo['palette'],
    )


def init(
    *,
    source_images: Folder,
    source_labels: Folder,
    target_images: Folder,
    classes: Words | None = None,
    ignore: Words = (),
    val_images: Folder | None = None,
    val_labels: Folder | None = None,
    val_classes: Words | None = None,
    val_ignore: Words | None = None,
    target_labels: Folder | None = None,
    label_channel: int | None = None,
    label_suffix: str | None = None,
    bands: Sequence[int] | None = None,
    effort: str = 'normal',
    device: str | None = None,
    out: Folder = 'adapt.py',
    force: bool = False,
) -> Setup:
    """Check and measure the data, and write a config and a contact sheet. The arguments are ``init``'s flags."""
    out, device = Path(out), device or default_device()
    if bool(val_images) != bool(val_labels):
        raise CAGError('--val-images and --val-labels go together. Give both, or neither.')
    if out.suffix != '.py':
        raise CAGError(f'--out is {out}. Give a file name that ends in .py.')
    if out.exists() and not force:
        raise CAGError(f'{out} already exists. Give another --out, or pass --force.')
    check_choice('--effort', effort, EFFORTS)
    check_choice('--device', device, DEVICES)
    init_default_scope('mmseg')

    flags = LabelFlags(_words(classes or ()), _words(ignore), label_channel, label_suffix)
    source, scheme = labelled_options(Path(source_images), Path(source_labels), flags)
    names, folders = scheme.names, {'source': source, 'target': image_options(Path(target_images))}
    if 'label_format' in source:  # label maps beside an export count from its background
        flags = replace(flags, classes=names, ignore=[word for word in flags.ignore if not word.isdigit()])
    # Labels of the target domain hold the values that its validation labels do.
    own = replace(
        flags,
        classes=_words(val_classes or flags.classes),
        ignore=_words(flags.ignore if val_ignore is None else val_ignore),
    )
    if val_images and val_labels:
        folders['val'] = _in_class_order(*labelled_options(Path(val_images), Path(val_labels), own), names)
    if target_labels:
        folders['labelled'] = _in_class_order(
            *_target_label_options(Path(target_images), Path(target_labels), own), names
        )
        others = [folders[name] for name in ('source', 'val') if name in folders]
        by_255 = [own.get('label_values') == [[0], [255]] for own in (folders['labelled'], *others)]
        if by_255[0] and not any(by_255[1:]):  # unlike in the other sets, so 255 may mark what is not labelled
            raise ambiguous_255(target_labels)

    metainfo = {'classes': names, 'palette': _palette(scheme)}
    reading = {domain: measure_reading(sample_paths(folders[domain]), bands) for domain in ('source', 'target')}
    settings = {
        name: {
            'type': 'FolderDataset',
            'metainfo': metainfo,
            **options,
            'pipeline': [loader_step(reading.get(name, reading['target']))],
        }
        for name, options in folders.items()
    }
    found, pixels = examine_sets(settings)
    raise_faults(found['faults'], shown=len(found['faults']))
    _check_classes(found)

    sets = {name: DATASETS.build(own) for name, own in settings.items()}
    looks = {domain: looks_of(sets[domain]) for domain in ('source', 'target')}
    if looks['source'].bands != looks['target'].bands:
        raise CAGError(
            f'{source_images} has {looks["source"].bands} bands and {target_images} has {looks["target"].bands}. Pick '
            'those that both have, with --bands.'
        )
    shown = covering_sample(pixels, _MEASURED_IMAGES)
    structures = measure_structures((load_label(sets['source'].get_data_info(index)) for index in shown), len(names))
    plan = make_plan(looks['source'], looks['target'], structures, DEVICES[device], effort)
    plan = replace(plan, opinion=if_available(plan.opinion))
    decoded = sum(
        len(dataset) * (own.bands + 1) * own.sizes.prod(1).mean()
        for name, dataset in sets.items()
        for own in [looks.get(name, looks['target'])]
    )
    cache = bool(not DEVICES[device].workers and decoded < _CACHE_BYTES)
    sheet = out.with_name(f'{out.stem}_contact_sheet.png')
    write_bytes(sheet, _sheet(sets, pixels, plan))
    write_bytes(
        out, adapt_text(metainfo, folders, reading, looks['source'].bands, plan, DEVICES[device], cache).encode()
    )
    return Setup(out, sheet, '\n'.join([*_rules(sets), describe(found)]))
