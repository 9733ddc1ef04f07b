"""Runs and tests as one table: each setting's mean and sample deviation over its seeds, on each scored set."""

import statistics
from collections import Counter, defaultdict
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from pathlib import Path

from ..errors import CAGError
from ..records import Settings
from ..storage.files import digest
from .stored_scores import StoredScore, read_scores, under

_METHOD_PARTS = ('model.distance_loss', 'model.discriminator', 'model.pretrained_loss')
_SOURCE = ('train_dataloader', 'pass_scales.source', 'source')
# What the rows of a fair table have in common.
_ALIKE = {
    'network': ('model', 'load_from'),
    'data': (*_SOURCE, 'target_dataloader', 'pass_scales.target', 'target', 'default_hooks.scale'),
    'optimiser': ('optim_wrapper', 'auto_scale_lr'),
}
_REMARKS = ('checkpoint', 'tta', 'changed_midway')  # a row is named by these only where it has them
_LONGEST_VALUE = 24


@dataclass(frozen=True)
class Row:
    name: str
    set: str  # the images that it was scored on
    seeds: int  # the finished runs
    mIoU: float | None  # the mean of the chosen metric; None where no run has finished
    sd: float | None  # the sample deviation; None for fewer than two runs
    IoU: dict[str, float]
    iters: int | None
    uses_target_labels: bool
    work_dirs: list[str]


@dataclass(frozen=True)
class Comparison:
    metric: str
    rows: list[Row]
    warnings: list[str]


def compare(folders: Sequence[str | Path], metric: str = 'mIoU') -> Comparison:
    """A run counts with its last phase. Runs that differ only in seed and in where their files lay share a row."""
    paths = {Path(path).resolve(): Path(path) for path in folders}.values()
    scores = list({score.path.resolve(): score for path in paths for score in read_scores(path)}.values())
    warnings = [
        f'{score.path} is unfinished, and is left out of its row. Train it with --resume.'
        for score in scores
        if not score.finished
    ]
    groups, sets, rows = _groups(scores), _set_names(scores), []
    for name, group in zip(_names([group[0] for group in groups]), groups, strict=True):
        for images in dict.fromkeys(score.images for score in group):
            by_seed: dict[object, StoredScore] = {}
            for score in (score for score in group if score.images == images and score.finished):
                first = by_seed.setdefault(score.path if score.seed is None and score.ranks else score.seed, score)
                if first is not score:
                    repeated = 'a score' if score.seed is None else f'the seed {score.seed}'
                    warnings.append(f'{name} has {repeated} more than once. {score.path} is left out for {first.path}.')
            rows.append(_row(name, sets[images], list(by_seed.values()), group[0].settings, metric))
    return Comparison(metric, rows, [*warnings, *_unfairness(groups)])


def _groups(scores: Sequence[StoredScore]) -> list[list[StoredScore]]:
    """By setting. Where one setting was scored on one set in two ways, the way becomes part of the setting."""
    protocols = defaultdict(list)
    for score in scores:
        protocols[digest(score.settings), score.images].append(score.protocol)
    groups = defaultdict(list)
    for score in scores:
        ways = {key: score.protocol.get(key) for key in _differing(protocols[digest(score.settings), score.images])}
        groups[digest([score.settings, ways])].append(replace(score, settings={**score.settings, **ways}))
    return list(groups.values())


def _set_names(scores: Sequence[StoredScore]) -> dict[str, str]:
    """By digest, the shortest name that no other set has. Two sets may have lain in one folder, one after the other."""
    first = {score.images: score for score in reversed(scores)}
    taken = Counter(name for score in first.values() for name in set(score.set_names))
    return {
        images: next((name for name in score.set_names if taken[name] == 1), f'{score.set_names[0]} [{score.path}]')
        for images, score in first.items()
    }


def _differing(settings: Sequence[Settings]) -> list[str]:
    keys = dict.fromkeys(key for entry in settings for key in entry)
    return [key for key in keys if any(entry.get(key) != settings[0].get(key) for entry in settings)]


def _names(runs: Sequence[StoredScore]) -> list[str]:
    """The method's name, and beside or in place of it as few settings as tell the rows of one method apart."""
    methods = [run.name if 'weights' in run.settings else run.settings.get('method.name') for run in runs]
    names = []
    for run, method in zip(runs, methods, strict=True):
        rivals = [other.settings for other, name in zip(runs, methods, strict=True) if name == method]
        keys = [key for key in _telling_keys(rivals) if key in run.settings or key not in _REMARKS]
        told = ', '.join(f'{key}={_short(run.places.get(key) or run.settings.get(key))}' for key in keys)
        base = method or (run.name if set(keys) <= set(_REMARKS) else None)
        names.append(f'{base} ({told})' if base and told else str(base or told))
    repeated = Counter(names)
    return [f'{name} [{run.path}]' if repeated[name] > 1 else name for name, run in zip(names, runs, strict=True)]


def _telling_keys(settings: Sequence[Settings]) -> list[str]:
    def told_apart(keys: Sequence[str]) -> int:
        return len({repr([entry.get(key) for key in keys]) for entry in settings})

    chosen: list[str] = []
    candidates = _differing(settings)
    while candidates and told_apart(chosen) < told_apart(candidates):
        chosen.append(max(candidates, key=lambda key: told_apart([*chosen, key])))
    return chosen


def _short(value: object) -> str:
    text = str(value)
    return text if len(text) <= _LONGEST_VALUE else f'...{text[3 - _LONGEST_VALUE :]}'


def _row(name: str, set_name: str, finished: Sequence[StoredScore], settings: Settings, metric: str) -> Row:
    for run in finished:
        if metric not in run.metrics:
            known = ', '.join(key for key in run.metrics if 'IoU.' not in key)
            cure = f'Give --metric one of {known}.' if known else 'Its config needs a labelled val_dataloader.'
            raise CAGError(f'{run.path} has no {metric} to compare. {cure}')
    scores = [run.metrics[metric] for run in finished]
    # The classes of the validation set that the metric belongs to, as in fog/IoU.road for fog/mIoU.
    prefix, by_class = f'{"".join(metric.rpartition("/")[:2])}IoU.', defaultdict(list)
    for key, value in (item for run in finished for item in run.metrics.items()):
        if key.startswith(prefix):
            by_class[key.removeprefix(prefix)].append(value)
    return Row(
        name,
        set_name,
        len(scores),
        round(statistics.mean(scores), 2) if scores else None,
        round(statistics.stdev(scores), 2) if len(scores) > 1 else None,
        {label: round(statistics.mean(values), 2) for label, values in by_class.items()},
        finished[0].iters if finished else None,
        any(under(key, ('method.uses_target_labels', 'target_dataloader.dataset.labelled')) for key in settings),
        [str(run.path) for run in finished],
    )


def _unfairness(groups: Sequence[Sequence[StoredScore]]) -> Iterator[str]:
    runs = [run for group in groups for run in group]
    groups = [group for group in groups if 'weights' not in group[0].settings]  # of those, the training is not known
    for aspect, prefixes in _ALIKE.items():
        # An oracle's source is the target, by design.
        usual = [group[0].settings for group in groups if 'method.uses_target_labels' not in group[0].settings]
        keys = [key for key in _differing([group[0].settings for group in groups]) if not under(key, _SOURCE)]
        keys += [key for key in _differing(usual) if under(key, _SOURCE)]
        if keys := [key for key in keys if under(key, prefixes) and not under(key, _METHOD_PARTS)]:
            yield f'The rows differ in {aspect}, so not in the method alone: {", ".join(keys[:3])}.'
    for images in dict.fromkeys(run.images for run in runs):
        if keys := _differing([run.protocol for run in runs if run.images == images and 'tta' not in run.settings]):
            yield f'The rows were scored in different ways: {", ".join(keys[:3])}.'
    if len(lengths := sorted({run.iters for run in runs if run.finished and run.iters is not None})) > 1:
        yield f'The runs differ in length: they took {", ".join(map(str, lengths))} steps.'
    if len(ranks := sorted({run.ranks for run in runs if run.ranks})) > 1:
        yield f'The runs differ in batch size: they had {", ".join(map(str, ranks))} ranks.'
