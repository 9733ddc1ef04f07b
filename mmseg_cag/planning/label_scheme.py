"""Work out, from the classes given and the label files themselves, what the label values mean."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ..datasets.check import in_threads
from ..errors import CAGError
from ..formats.class_list import ClassList
from ..formats.images import open_picture, plain_tiff
from ..formats.labels import LabelCodec, ambiguous_255
from ..formats.listing import pair_labels
from ..progress import note


def label_options(
    images: Path,
    labels: Path,
    classes: ClassList,
    channel: int | None,
    suffix: str | None,
    mask_words: Sequence[str] = (),
    partial: bool = False,
) -> dict[str, Any]:
    """The ``FolderDataset`` arguments for these labels. Files that cannot be read are left to the full check."""
    pairs = pair_labels(images, labels, [], '', None if suffix is None else [suffix], mask_words, partial)
    paths = [str(labels / name) for _, name in pairs]
    by_id, by_colour = (classes.values(by_colour)[0] for by_colour in (False, True))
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
    return {key: value for key, value in options.items() if value is not None}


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
        if found and not plain_tiff(path):
            with open_picture(path) as picture:
                return set() if picture.mode == '1' else found  # a 1-bit file suits either reading
        return found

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
    for path in paths[:200]:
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
