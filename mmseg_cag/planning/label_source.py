"""Work out what a user's labels are: label maps or an annotation export, how they pair, and their classes."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import CAGError
from ..formats.annotations import BACKGROUND, VOC_MAPS, detect_format, is_background, is_ignore, open_export
from ..formats.annotations.yolo import YoloExport
from ..formats.class_list import ClassList, read_classes
from ..formats.stray_masks import find_mask_words
from ..progress import note
from ..records import NewSettings
from .label_scheme import label_options


@dataclass(frozen=True)
class LabelFlags:
    """As typed: ``--classes``, ``--ignore``, ``--label-channel``, ``--label-suffix`` and ``--label-style``."""

    classes: Sequence[str] = ()
    ignore: Sequence[str] = ()
    channel: int | None = None
    suffix: str | None = None
    style: str | None = None
    channels: Sequence[str] = ()  # as in ``Reading``


def image_options(images: Path, skip: Path | None = None) -> NewSettings:
    """The ``FolderDataset`` arguments for a folder of images."""
    words = find_mask_words(images, skip)
    if words:
        note(f'In {images}, files with {" or ".join(map(repr, words))} in their names are masks, and no images.')
    return {'data_prefix': {'img_path': str(images.resolve())}, **({'mask_words': words} if words else {})}


def labelled_options(
    images: Path, labels: Path, flags: LabelFlags, partial: bool = False, some: bool = False
) -> tuple[NewSettings, ClassList]:
    """The ``FolderDataset`` arguments for images and their labels, and the classes that those speak of.

    With ``partial`` a label may cover part of its image. With that or ``some``, an image may have no label.
    """
    options = {**image_options(images, labels), **({'partial': True} if partial else {})}
    options.update({'skip_unlabelled': True} if some else {})
    if not flags.classes and (labels / VOC_MAPS).is_dir() and (labels / 'labelmap.txt').is_file():
        flags = replace(flags, classes=[str(labels / 'labelmap.txt')])
    named = read_classes(flags.classes, least=1) if flags.classes else ClassList()
    kind, labels = detect_format(labels, images, named.names)
    options['data_prefix']['seg_map_path'] = str(labels.resolve())
    if kind is None:
        if not flags.classes:
            raise CAGError(f'{labels} holds no annotation export, whose class names could be read. Give --classes.')
        classes = read_classes(flags.classes, flags.ignore)
        scheme = label_options(
            images, labels, classes, flags.channel, flags.suffix, options.get('mask_words', ()), partial or some,
            flags.style, flags.channels,
        )  # fmt: skip
        return {**options, **scheme}, classes
    export = open_export(kind, labels, images, named.names, None)
    names = named.names or [name for name in export.names() if not is_ignore(name)]
    if isinstance(export, YoloExport):
        options['label_names'] = export.names() or _numbered(named, export.highest_number(), labels)
    if not names:
        raise CAGError(f'{labels} names no class. Give --classes, with the name of what its shapes show.')
    ignored = [name for name in flags.ignore if not name.isdigit()]
    names = [name for name in names if name not in ignored]
    if not any(map(is_background, names)) and BACKGROUND not in ignored and not partial:
        names = [BACKGROUND, *names]
    classes = ClassList({name: [] for name in names}, {name: named.colours.get(name, []) for name in names})
    extras = {'ignore_values': ignored, 'label_suffix': flags.suffix}
    return {**options, 'label_format': kind, **{key: value for key, value in extras.items() if value}}, classes


def _numbered(named: ClassList, highest: int, labels: Path) -> list[str]:
    """YOLO has no number for the background, unless the list gives ids or the files use one for every name."""
    if not named.names:
        raise CAGError(f'{labels} holds YOLO labels, but no data.yaml or classes.txt names them. Give --classes.')
    names = named.by_number()
    if named.values(False)[0] is None and highest < len(names) - 1:
        names = [name for name in names if not is_background(name)]
    note('YOLO class numbers: ' + ', '.join(f'{number} is {name}' for number, name in enumerate(names)))
    return names
