"""Read new label maps as a run has read its labels so far, and recognise the run's own predictions among them."""

import inspect
from collections import Counter
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

import numpy as np
from mmseg.registry import DATASETS

from ..datasets.union import members
from ..equations import IGNORE
from ..errors import CAGError
from ..formats.class_list import ClassList, parse_values, read_classes
from ..formats.described_labels import is_prediction
from ..formats.images import readable_slices
from ..formats.imperfect_labels import STYLES
from ..formats.labels import LabelCodec, Value, count_values
from ..progress import in_threads, note
from ..records import NewSettings, Settings, kind_of
from .label_flags import LabelFlags, RunLabels
from .label_maps import LabelMaps
from .label_scheme import infer_scheme, value_counts

# The key under which a config from `adapt` keeps the schemes of its model, whose source it may no longer have.
SCHEMES_KEY = 'label_schemes'
IGNORED_KEY = 'ignored_names'  # and the names of the shapes that its model's run left out
_MODEL_LABELLED = 'model_labelled'  # the folder of the labels that stand in for the source's in a source-free run
_SCHEME_KEYS = ('label_values', 'ignore_values', 'label_channel', 'label_style')
_MOST_FILES_LOOKED_AT = 500


def scheme_of(dataset: Settings, names: Sequence[str]) -> NewSettings | None:
    """What the values in a dataset's labels mean, or ``None`` if its labels are matched by name alone."""
    if dataset.get('label_format'):
        numbered = dataset.get('label_names') if dataset['label_format'] == 'geojson' else None
        if not numbered:
            return None
        numbered = numbered if isinstance(numbered, dict) else dict(enumerate(numbered))
        values = [[number for number in numbered if numbered[number] == name] for name in names]
        return {'label_values': values, 'ignore_values': [n for n in numbered if numbered[n] not in names]}
    kind = DATASETS.get(kind_of(dataset)) if dataset.get('type') else None
    # Potsdam, LoveDA and ADE20K reduce the zero label by default.
    default = inspect.signature(kind).parameters.get('reduce_zero_label') if kind else None
    if dataset.get('reduce_zero_label', default is not None and default.default is True):
        ignored = dict.fromkeys([0, IGNORE, *(dataset.get('ignore_values') or ())])
        return {'label_values': [[index + 1] for index in range(len(names))], 'ignore_values': list(ignored)}
    return {key: dataset[key] for key in _SCHEME_KEYS if dataset.get(key) is not None}


def _label_folder(dataset: Settings) -> str:
    return (dataset.get('data_prefix') or {}).get('seg_map_path') or ''


def is_model_labelled(dataset: Settings) -> bool:
    """Whether a dataset's labels are those that a source-free run has made itself."""
    folder = Path(_label_folder(dataset))
    # Several targets have a numbered folder each.
    return (folder.parent if folder.name.isdecimal() else folder).name == _MODEL_LABELLED


def _has_human_labels(dataset: Settings) -> bool:
    return not is_model_labelled(dataset) if _label_folder(dataset) else kind_of(dataset) != 'FolderDataset'


def labels_of_sets(datasets: Sequence[Settings], metainfo: Settings, earlier: Sequence[Settings] = ()) -> RunLabels:
    """The schemes of these datasets in their order, and then the ``earlier`` ones of a model that was adapted."""
    names, whole, sparse = metainfo['classes'], list[Settings](), list[Settings]()
    for dataset in datasets:
        if (scheme := scheme_of(dataset, names)) is not None:
            (sparse if dataset.get('partial') and 0 in scheme.get('ignore_values', ()) else whole).append(scheme)
    # Strokes count from 1 only to leave 0 for the unpainted. Whole labels would be shifted by that, so it comes last.
    found = [*([*whole, *earlier] or [{}]), *sparse]
    schemes = [scheme for place, scheme in enumerate(found) if scheme not in found[:place]]
    exports = (dataset for dataset in datasets if dataset.get('label_format'))
    ignored = [name for dataset in exports for name in dataset.get('ignore_values') or ()]
    return RunLabels(names, metainfo['palette'], schemes, list(dict.fromkeys(ignored)))


def run_labels(cfg: Settings, metainfo: Settings) -> RunLabels:
    """The schemes of a config. Those of the target domain come first, since new labels are of that domain too."""

    def datasets(*sets: Settings | None) -> list[Settings]:
        found = (member.settings for settings in sets if settings for member in members(settings))
        return list(filter(_has_human_labels, found))

    source, target, val = (
        (cfg.get(f'{name}_dataloader') or {}).get('dataset') or {} for name in ('train', 'target', 'val')
    )
    found = labels_of_sets(datasets(val, target.get('labelled'), source), metainfo, cfg.get(SCHEMES_KEY) or ())
    return replace(found, ignored=list(dict.fromkeys([*found.ignored, *cfg.get(IGNORED_KEY, ())])))


def scheme_classes(scheme: Settings, names: Sequence[str], numbered: bool = False) -> ClassList:
    """A stored scheme as the class list that ``--classes`` would give.

    Ids that are just the positions are left out, unless ``numbered``.
    """
    codec, classes = (
        LabelCodec.from_config(names, scheme.get('label_values'), scheme.get('ignore_values'), None),
        ClassList(),
    )
    numbered = numbered or codec.class_values != tuple((index,) for index in range(len(names)))
    for name, values in zip(names, codec.class_values, strict=True):
        classes.add(name, values if numbered else (), 'metainfo.classes')
    return classes.ignoring(codec.ignore_values or ())


@dataclass(frozen=True)
class _Candidate:
    classes: ClassList
    flags: LabelFlags
    stored: bool  # it is one of the run's schemes, and not what the flags say


def _candidates(flags: LabelFlags) -> Iterator[_Candidate]:
    """The schemes to try, in order.

    Typed classes come first, and are the only one if they have values. The run's schemes follow, without the values in
    ``--ignore``.
    """
    if flags.classes:
        yield _Candidate(typed := read_classes(flags.classes, flags.ignore, literal=flags.literal), flags, False)
        if typed.has_values:
            return
    if (run := flags.run) is None:
        return
    ignored = [value for word in flags.ignore if word != '-1' for value in parse_values(word, '--ignore')]
    keeps_ids = any(value in range(len(run.names)) for value in ignored) and flags.coverage != 'sparse'
    for scheme in [*run.schemes, *([] if flags.classes else [{}])]:
        channel = scheme.get('label_channel') if flags.channel is None else flags.channel
        given = replace(flags, channel=channel, style=flags.style or scheme.get('label_style'))
        yield _Candidate(scheme_classes(scheme, run.names, keeps_ids).ignoring(ignored), given, True)
    if not flags.classes:
        yield _Candidate(scheme_classes({}, run.names).ignoring(ignored), flags, False)


def _trial(maps: LabelMaps, options: Settings, names: Sequence[str]) -> tuple[int, np.ndarray]:
    """How many labels cannot be read with these options, and which classes the others show."""
    codec = LabelCodec.from_config(names, *(options.get(key) for key in _SCHEME_KEYS[:3]))
    codec = replace(codec, unpainted=0) if options.get('unpainted') else codec
    reader = STYLES[options['label_style']](codec) if options.get('label_style') else codec

    def classes_in(path: str) -> np.ndarray | None:
        try:
            return count_values(reader.read(path))[: len(names)] > 0
        except CAGError:
            return None

    paths = list(maps.images) if options.get('label_style') == 'one_hot' and maps.paged else maps.paths
    shown = [found for found in in_threads(classes_in, paths, 'Reading label values', note) if found is not None]
    return len(paths) - len(shown), np.any([np.zeros(len(names), bool), *shown], axis=0)


def _describe(options: Settings, names: Sequence[str]) -> str:
    codec = LabelCodec.from_config(names, options.get('label_values'), None, None)
    written = [[str(value).strip('()').replace(' ', '') for value in values] for values in codec.class_values]
    return ' '.join(f'{name}={"+".join(values)}' for name, values in zip(names, written, strict=True) if values)


def _numbering_note(maps: LabelMaps, options: Settings, candidate: _Candidate) -> str | None:
    """What the ids were taken to be, where the user has not said so and could expect others."""
    names, flags = candidate.classes.names, candidate.flags
    typed = flags.classes and not candidate.stored and (candidate.classes.has_values or flags.set_name != 'scored')
    if typed or flags.run is None or not maps.paths:
        return None
    run_has_ids = any('label_values' in scheme for scheme in flags.run.schemes[:1])
    if 'label_values' not in options and ('label_style' in options or not run_has_ids):
        return None
    fact = f'The labels in {maps.folder} are read as {_describe(options, names)}'
    return f'{fact}. If they have other ids, give those in --classes.'


def _refuse_shifted_predictions(maps: LabelMaps, options: Settings, candidate: _Candidate) -> None:
    """Refuse labels that could as well be predictions that have lost their header or palette.

    Those count from 0, and would be read shifted by a class. Only a value past the classes' positions rules that out.
    """
    names, flags, values = candidate.classes.names, candidate.flags, options.get('label_values') or ()
    typed = flags.classes and not candidate.stored and candidate.classes.has_values
    if (
        flags.run is None
        or flags.coverage == 'sparse'
        or (typed and not (flags.inherited and flags.set_name == 'labelled'))
    ):
        return
    positions, listed = set(range(len(names))), {value for listed in values for value in listed}
    if 'label_style' in options or not all(isinstance(value, int) for value in listed) or listed <= positions:
        return
    if not (files := [file for file in maps.images if flags.set_name == 'scored' or len(readable_slices(file)) > 1]):
        return
    shifted = {index for index in positions if index not in values[index]}

    def of_all_slices(file: str) -> Counter[Value]:
        return sum((value_counts(path, flags.channel) for path in readable_slices(file)), Counter())

    counts = dict(zip(files, in_threads(of_all_slices, files, 'Reading label values', note), strict=True))
    certain = [found for found in counts.values() if set(found) - positions - ({IGNORE} - listed)]
    usual = {found.most_common(1)[0][0] for found in certain}
    for file, found in counts.items():
        # Among labels that are certain, a volume is doubted only if another value fills it.
        unlike = not certain or (len(readable_slices(file)) > 1 and found and found.most_common(1)[0][0] not in usual)
        if found not in certain and found[0] and shifted & set(found) and unlike:
            as_the_run, from_zero = (_describe(scheme, names) for scheme in (options, {}))
            raise CAGError(
                f"{file}: its ids could be the run's, {as_the_run}; or count from 0, as those from `predict` do, "
                f'{from_zero}. Give the right ones (label_values; --classes), and keep each kind in a '
                'folder of its own.'
            )


def best_scheme(maps: LabelMaps, flags: LabelFlags, partial: bool) -> tuple[NewSettings, ClassList]:
    """The first candidate under which all labels can be read and show two classes, or else the nearest to that."""
    found = list(_candidates(flags))
    candidates = [
        candidate
        for place, candidate in enumerate(found)
        if not any((candidate.classes, candidate.flags) == (other.classes, other.flags) for other in found[:place])
    ]
    tried, refusals = [], []
    for candidate in candidates:
        notes: list[str] = []
        names = candidate.classes.names
        try:
            options = infer_scheme(maps, candidate.classes, candidate.flags, partial, notes.append)
            unread, shown = _trial(maps, options, names) if candidates[1:] and maps.paths else (0, np.ones(len(names)))
        except CAGError as error:
            refusals.append(error)
            continue
        # Labels to train on may well show one class only.
        too_few = shown.sum() < (1 if flags.set_name == 'labelled' else 2)
        flaws = unread, too_few, any(line.startswith('warning') for line in notes)
        notes += filter(None, [_numbering_note(maps, options, candidate)])
        tried.append((flaws, options, candidate, notes))
        if not any(flaws):
            break
    if not tried:
        raise refusals[0]
    _, options, candidate, notes = min(tried, key=lambda entry: entry[0])
    _refuse_shifted_predictions(maps, options, candidate)
    for line in notes:
        flags.note(line)
    return options, candidate.classes


def predictions_among(maps: LabelMaps, palette: Sequence[Sequence[int]], by_colour: bool) -> list[str]:
    """The files that `predict` wrote. ``by_colour`` says that the user's labels have the palette's colours too."""
    colours = () if by_colour else tuple(map(tuple, palette))
    if len(maps.images) > _MOST_FILES_LOOKED_AT and not any(is_prediction(f, colours) for f in maps.sampled_files):
        return []
    return [file for file in maps.images if is_prediction(file, colours)]
