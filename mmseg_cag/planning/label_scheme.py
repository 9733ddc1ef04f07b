"""Work out, from the classes given and the label files themselves, what the label values mean."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..errors import CAGError
from ..formats.annotations import is_background
from ..formats.class_list import ClassList
from ..formats.images import open_picture, read_stored, readable_slices
from ..formats.kinds import tiff
from ..formats.labels import LabelCodec, ambiguous_255
from ..formats.listing import pair_labels
from ..formats.names import split_slice
from ..progress import in_threads, note
from ..records import NewSettings
from .label_habits import label_style, refuse_inverting_palette


def label_options(
    images: Path,
    labels: Path,
    classes: ClassList,
    channel: int | None,
    suffix: str | None,
    mask_words: Sequence[str] = (),
    partial: bool = False,
    style: str | None = None,
    channels: Sequence[str] = (),
) -> NewSettings:
    """The ``FolderDataset`` arguments for these labels. Files that cannot be read are left to the full check."""
    pairs = pair_labels(images, labels, [], '', None if suffix is None else [suffix], mask_words, partial, channels)
    paths = [own for _, name in pairs for own in readable_slices(str(labels / name))]
    by_id, by_colour = (classes.values(by_colour)[0] for by_colour in (False, True))
    plain_pair = len(classes.names) == 2 and not (by_id or by_colour)
    if plain_pair:
        refuse_inverting_palette(paths, classes.names)
    style = None if style == 'exact' else style or label_style(paths, plain_pair)
    if style == 'objects' or (style and (plain_pair or by_id or by_colour)):
        return _styled_options(labels, classes, style, suffix)
    use_colours = bool(by_colour and all(by_colour)) and not (by_id and all(by_id) and _holds_ids(paths, channel))
    values, ignored = classes.values(use_colours)
    if not use_colours:
        ignored = [*ignored, *classes.values(True)[1] * (not by_colour)]
        _require_one_palette(paths)
    if values is None and 0 in ignored:
        values = [[number] for number in range(1, len(classes.names) + 1)]
        found = set().union(*in_threads(lambda path: _values_in(path, channel), paths, 'Reading label values', note))
        if len(values) not in found and not partial:
            raise CAGError(
                f'With --ignore 0 the classes count from 1, but no label in {labels} has {len(values)}, which would be '
                f'{classes.names[-1]!r}. Leave out a name that stands for 0, or give each its id, as in road=1.'
            )
    if values is None and len(classes.names) == 2 and 255 not in ignored:
        values, ignored = _two_class_values(paths, channel, ignored, partial)
    elif ignored and not use_colours and not any(255 in entry for entry in [ignored, *(values or [])]):
        ignored = [*ignored, 255] if len(classes.names) > 2 or 0 in ignored else ignored
    options = {
        'label_values': values,
        'ignore_values': ignored or None,
        'label_channel': channel,
        'label_suffix': suffix,
    }
    _check_no_data(paths, classes, values, ignored, bool(by_id) or use_colours)
    return {key: value for key, value in options.items() if value is not None}


def _styled_options(labels: Path, classes: ClassList, style: str, suffix: str | None) -> NewSettings:
    values, ignored = classes.values(bool(classes.values(True)[0]))
    if style == 'objects':
        values = None
        note(f'The labels in {labels} number each object, so every value but 0 is taken as {classes.names[-1]!r}.')
    elif values is None:
        values = [[0], [255]]
        note(f'The labels in {labels} are JPEG or have soft edges, so all above 127 is taken as {classes.names[1]!r}.')
    else:
        note(f'The labels in {labels} are blurred, so a pixel takes the class whose value is nearest, if one is near.')
    options = {'label_values': values, 'ignore_values': ignored or None, 'label_style': style, 'label_suffix': suffix}
    return {key: value for key, value in options.items() if value is not None}


def _check_no_data(paths: Sequence[str], classes: ClassList, values: Any, ignored: list[Any], stated: bool) -> None:
    """A label's no-data value is ignored, unless it is a class's id. That needs to be meant."""
    ids = values or [[index] for index in range(len(classes.names))]
    for path in paths:
        header = tiff.read_header(path) if tiff.is_tiff(path) else None
        claimed = [name for name, own in zip(classes.names, ids, strict=True) if header and header.no_data in own]
        if header and claimed and header.no_data not in ignored:
            fact = f'{path} declares {header.no_data:g} as its no-data value, which is also the id of {claimed[0]!r}'
            if not (stated or is_background(claimed[0]) or (len(ids) == 2 and header.no_data == 0)):
                raise CAGError(f'{fact}. Pass --ignore {header.no_data:g}, or give each class its id, as in road=0.')
            note(f'warning: {fact}. It is read as that class; if it marks unlabelled pixels, --ignore it.')
            return


def _values_in(path: str, channel: int | None) -> set[Any]:
    try:
        return LabelCodec(((0,), (1, 255)), (), channel).values_in(path)
    except CAGError:
        return set()


def _holds_ids(paths: list[str], channel: int | None) -> bool:
    return all(_values_in(path, channel) for path in paths[:20])


def _two_class_values(
    paths: list[str], channel: int | None, ignored: list[Any], partial: bool
) -> tuple[Any, list[Any]]:
    """255 is the foreground if no file has a 1, and is "ignore" if every file with 255 has a 1 too."""

    def values(path: str) -> set[Any]:
        found = _values_in(path, channel)
        return set() if found and read_stored(path).pixels.dtype == bool else found  # 1 bit suits either reading

    found = dict(zip(paths, in_threads(values, paths, 'Reading label values', note), strict=True))
    with_255 = [path for path, own in found.items() if 255 in own]
    if not with_255:
        return None, ignored
    if not any(1 in own for own in found.values()):
        note('The labels are 0/255 masks, so 255 is the second class.')
        return [[0], [255]], ignored
    # A partial label may well show no foreground.
    if not partial and (doubtful := [path for path in with_255 if 1 not in found[path]]):
        raise ambiguous_255(doubtful[0])
    note('The labels hold 0, 1 and 255, so 255 is ignored.')
    return None, [*ignored, 255]


def _require_one_palette(paths: list[str]) -> None:
    """An editor that builds a palette for each file makes its indices meaningless."""
    seen: dict[tuple[int, ...], tuple[int, str]] = {}
    for path in (path for path in paths[:200] if split_slice(path)[1] is None):
        try:
            with open_picture(path) as picture:
                palette = np.array(picture.getpalette() if picture.mode == 'P' else [], np.uint8).reshape(-1, 3)
        except CAGError:
            continue
        for index, colour in enumerate(palette.tolist()):
            unique = (palette == colour).all(1).sum() == 1
            if unique and len(set(colour)) > 1 and seen.setdefault(tuple(colour), (index, path))[0] != index:
                raise CAGError(
                    f'{path}: its palette numbers the colour {tuple(colour)} unlike {seen[tuple(colour)][1]}, '
                    'so the indices are not class ids. Give each class its colour in --classes.'
                )
