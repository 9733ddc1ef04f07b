"""Work out, from the classes given and the label files themselves, what the label values mean."""

from collections import Counter
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np

from ..equations import IGNORE
from ..errors import CAGError
from ..formats.annotations.shapes import background_index, has_background, is_background
from ..formats.class_list import ClassList
from ..formats.images import header_for, read_stored
from ..formats.labels import LabelCodec, Value, ambiguous_255
from ..formats.names import split_slice
from ..formats.pillow import open_picture
from ..progress import Log, in_threads, note
from ..records import NewSettings
from .label_flags import LabelFlags
from .label_habits import is_one_hot, label_style, mask_colour, refuse_inverting_palette
from .label_maps import LabelMaps

_BLACK, _WHITE = (0, 0, 0), (255, 255, 255)


def infer_scheme(maps: LabelMaps, classes: ClassList, flags: LabelFlags, partial: bool, say: Log) -> NewSettings:
    """The ``FolderDataset`` arguments for these labels. Files that cannot be read are left to the full check.

    With ``partial`` the labels need not show every class. ``say`` gets what is assumed.
    """
    by_id, by_colour = (classes.values(by_colour)[0] for by_colour in (False, True))
    plain_pair, style = len(classes.names) == 2 and not (by_id or by_colour), flags.style
    if plain_pair:
        refuse_inverting_palette(maps.sample, classes.names)
    if style is None:
        one_hot = not by_colour and flags.channel is None and is_one_hot(maps)
        style = 'one_hot' if one_hot else label_style(maps, classes)
    if style in ('objects', 'one_hot', 'layer') or (style == 'blurred' and (plain_pair or by_id or by_colour)):
        options = _styled_options(maps, classes, style or '', flags.coverage == 'sparse', say)
    else:
        options = _exact_options(maps, classes, flags, partial, say)
    return {key: value for key, value in {**options, 'label_suffix': flags.suffix}.items() if value is not None}


def _exact_options(maps: LabelMaps, classes: ClassList, flags: LabelFlags, partial: bool, say: Log) -> NewSettings:
    paths, channel, names, sparse = maps.paths, flags.channel, classes.names, flags.coverage == 'sparse'
    by_id, by_colour = (classes.values(by_colour)[0] for by_colour in (False, True))
    use_colours = bool(by_colour) and not (
        by_id and (not all(by_colour or ()) or (all(by_id) and _holds_ids(maps.sample, channel)))
    )
    if sparse:
        classes = classes.ignoring(_unpainted_values(maps, use_colours, channel))
    values, ignored = classes.values(use_colours)
    if not use_colours:
        ignored = [*ignored, *classes.values(True)[1] * (not by_colour)]
        _require_one_palette(paths)
    if values is None and 0 in ignored:
        values = _counted_from_one(maps, names, flags, partial, say)
    if values is None and len(names) == 2 and 255 not in ignored:
        values, ignored = _two_class_values(paths, channel, ignored, partial, say)
    elif ignored and not use_colours and not any(255 in entry for entry in [ignored, *(values or [])]):
        ignored = [*ignored, 255] if len(names) > 2 or 0 in ignored else ignored
    _check_no_data(paths, classes, values, ignored, bool(by_id) or use_colours, say)
    options = {'label_values': values, 'ignore_values': ignored or None, 'label_channel': channel}
    return {**options, 'unpainted': _meaning_of_gaps(maps, names, options, flags, say)}


def _unpainted_values(maps: LabelMaps, by_colour: bool, channel: int | None) -> list[Value]:
    """What fills sparse labels between their strokes: 0, 255, black or white. Transparency and no data give none."""
    fills: tuple[Value, Value] = (_BLACK, _WHITE) if by_colour else (0, 255)
    codec, found = LabelCodec(((fills[0],), (fills[1],)), (), channel, IGNORE), Counter[Value | None]()
    for path in maps.sample:
        try:
            found[codec.commonest_value(path)] += 1
        except CAGError:
            continue
    return [value for value, _ in found.most_common(1) if value is not None and value in fills]


def _counted_from_one(
    maps: LabelMaps, names: Sequence[str], flags: LabelFlags, partial: bool, say: Log
) -> list[list[Value]]:
    found = ids_in(maps, flags.channel)
    if len(names) == 2 and found == {0, 255} and partial:
        say('The labels are 0/255 masks, so 255 is the second class and the first has no pixels.')
        return [[], [255]]
    if maps.paths and len(names) not in found:
        fact = (
            f'With 0 ignored the classes count from 1, but no label in {maps.folder} has {len(names)}, which would be '
            f'{names[-1]!r}'
        )
        if not partial or flags.run is None:  # a run's first labels settle its classes, however few they are
            raise CAGError(f'{fact}. Leave out a name that stands for 0, or give each its id, as in road=1.')
        say(f'warning: {fact}. If 1 is not {names[0]!r}, give each class its id in --classes.')
    return [[number] for number in range(1, len(names) + 1)]


def _meaning_of_gaps(
    maps: LabelMaps, names: Sequence[str], options: NewSettings, flags: LabelFlags, say: Log
) -> str | None:
    """The value of ``FolderDataset``'s ``unpainted``.

    Transparency and no data are taken as background only if no pixel has that class's value.
    """
    try:
        gapped = [path for path in maps.sample if header_for(path).gaps]
        plain = LabelCodec.from_config(names, *options.values())
        background, opened = background_index(names), replace(plain, unpainted=IGNORE)
        as_background = replace(plain, unpainted=background)
        gapped = [path for path in gapped if (opened.read(path) != as_background.read(path)).any()]
        if not gapped:
            return None
        painted = any((opened.read(path) == background).any() for path in gapped)
        transparent = any(header_for(path).gaps and read_stored(path).no_data is None for path in gapped)
        ignored = read_stored(gapped[0]).no_data in (options['ignore_values'] or ())
    except CAGError:
        return None
    open_ended = flags.coverage == 'sparse' or (flags.coverage is None and flags.set_name == 'labelled')
    if painted or ignored or open_ended or not has_background(names):
        return 'ignored' if transparent else None
    say(
        f'The labels in {maps.folder} have no pixel of {names[background]!r}, so what is transparent or holds no data '
        'is taken as that. If it is unlabelled, pass --label-coverage sparse.'
    )
    return 'background'


def _styled_options(maps: LabelMaps, classes: ClassList, style: str, sparse: bool, say: Log) -> NewSettings:
    values, ignored = classes.values(bool(classes.values(True)[0]))
    labels, names = f'The labels in {maps.folder}', classes.names
    if style == 'one_hot':
        say(f'{labels} are one-hot, with a band or page for each class. Where several are set, the later class wins.')
    elif style == 'layer':
        say(f'{labels} are painted on transparent layers, so all that has paint on it is taken as {names[-1]!r}.')
    if style in ('one_hot', 'layer'):
        return {'label_style': style, 'unpainted': 'ignored' if sparse else None}
    if style == 'objects':
        values, ignored = None, [*ignored, 0] if sparse and 0 not in ignored else ignored
        say(f'{labels} number each object, so every value but 0 is taken as {names[-1]!r}.')
        if 0 in ignored:
            values = [[], [1]]
    elif values is None and (colour := mask_colour(maps.sample)):
        values = [[_BLACK], [colour]]
        say(f'{labels} are blurred masks in the colour {colour}, which is taken as {names[1]!r}.')
    elif values is None:
        values = [[0], [255]]
        say(f'{labels} are JPEG or have soft edges, so all above 127 is taken as {names[1]!r}.')
    else:
        say(f'{labels} are blurred, so a pixel takes the class whose value is nearest, if one is near.')
    if style == 'blurred' and values and (sparse or 0 in ignored):
        fill = [value for listed in values for value in listed if value in (0, _BLACK)]
        values = [[value for value in listed if value not in fill] for listed in values]
        ignored = list(dict.fromkeys([*fill, *(value for value in ignored if value != 0 or not fill)]))
    return {'label_values': values, 'ignore_values': ignored or None, 'label_style': style}


def _check_no_data(
    paths: Sequence[str], classes: ClassList, values: Any, ignored: list[Any], stated: bool, say: Log
) -> None:
    """Refuse or warn where a label file's no-data value is also a class's id."""
    ids = values or [[index] for index in range(len(classes.names))]
    for path in paths:
        try:
            no_data = header_for(path).no_data
        except CAGError:  # the full check names the file
            continue
        claimed = [name for name, class_ids in zip(classes.names, ids, strict=True) if no_data in class_ids]
        if claimed and no_data not in ignored:
            fact = f'{path} declares {no_data:g} as its no-data value, which is also the id of {claimed[0]!r}'
            if not (stated or is_background(claimed[0]) or (len(ids) == 2 and no_data == 0)):
                raise CAGError(f'{fact}. Pass --ignore {no_data:g}, or give each class its id, as in road=0.')
            say(f'warning: {fact}. It is read as that class. If it marks unlabelled pixels, give it to --ignore.')
            return


def value_counts(path: str, channel: int | None) -> Counter[Value]:
    """Of one map or slice."""
    try:
        return LabelCodec(((0,), (1, 255)), (), channel).value_counts(path)
    except CAGError:  # the full check names the file
        return Counter()


def ids_in(maps: LabelMaps, channel: int | None) -> set[Any]:
    return set().union(*in_threads(lambda path: value_counts(path, channel), maps.paths, 'Reading label values', note))


def _holds_ids(paths: list[str], channel: int | None) -> bool:
    return all(value_counts(path, channel) for path in paths)


def _two_class_values(
    paths: list[str], channel: int | None, ignored: list[Any], partial: bool, say: Log
) -> tuple[Any, list[Any]]:
    """The class values and ignored values of two-class labels.

    255 is the foreground if no file has a 1, and is "ignore" if every file with 255 has a 1 too.
    """

    def values(path: str) -> set[Any]:
        found = set(value_counts(path, channel))
        return set() if found and read_stored(path).pixels.dtype == bool else found  # 1 bit suits either reading

    found = dict(zip(paths, in_threads(values, paths, 'Reading label values', note), strict=True))
    with_255 = [path for path, held in found.items() if 255 in held]
    if not with_255:
        return None, ignored
    if not any(1 in held for held in found.values()):
        say('The labels are 0/255 masks, so 255 is the second class.')
        return [[0], [255]], ignored
    # A partial label may well show no foreground.
    if not partial and (doubtful := [path for path in with_255 if 1 not in found[path]]):
        raise ambiguous_255(doubtful[0])
    say('The labels hold 0, 1 and 255, so 255 is ignored.')
    return None, [*ignored, 255]


def _require_one_palette(paths: list[str]) -> None:
    """Refuse palette files that give one colour different indices, as editors do that build a palette for each."""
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
