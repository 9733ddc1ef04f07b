"""mmengine's dataset wrappers, taken apart into the sets of files that they hold."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np
from mmseg.registry import DATASETS

from ..errors import CAGError
from ..records import Entry, Item, NewSettings, Settings, kind_of
from .folder import FolderDataset


class SegDataset(Protocol):
    """What the engine uses of an mmseg dataset."""

    @property
    def metainfo(self) -> NewSettings: ...

    @property
    def pipeline(self) -> Callable[[Entry], Item]: ...

    def get_data_info(self, index: int) -> Entry: ...

    def __len__(self) -> int: ...

    def __getitem__(self, index: int) -> Item: ...


@dataclass(frozen=True)
class Member:
    settings: Settings  # of a dataset that reads files
    times: int = 1
    mixing: Settings | None = None  # the MultiImageMixDataset around it
    listed: SegDataset | None = None  # the same dataset under another pipeline, if that has been built

    @property
    def steps(self) -> list[Settings]:
        return [*self.settings['pipeline'], *(self.mixing['pipeline'] if self.mixing else ())]

    def through(self, steps: Sequence[Settings]) -> 'Member':
        """Each of its images once, through other steps that begin with the same loader."""
        return Member({**self.settings, 'pipeline': steps}, listed=self.listed)

    def build(self) -> SegDataset:
        if isinstance(self.listed, FolderDataset):
            return self.listed.with_pipeline(self.settings['pipeline'])
        return DATASETS.build(dict(self.settings))


def with_zero_label_settled(settings: Settings) -> NewSettings:
    """mmseg wants ``reduce_zero_label`` on the dataset, and fails where only the pipeline's step has it."""
    settled = dict(settings)
    if 'datasets' in settings:
        settled['datasets'] = [with_zero_label_settled(inner) for inner in settings['datasets']]
    elif 'dataset' in settings:
        settled['dataset'] = with_zero_label_settled(settings['dataset'])
    elif 'pipeline' in settings:
        settled['pipeline'] = [dict(step) if isinstance(step, Mapping) else step for step in settings['pipeline']]
        for step in settled['pipeline']:
            given = (
                step.pop('reduce_zero_label', None)
                if isinstance(step, dict) and kind_of(step) == 'LoadAnnotations'
                else None
            )
            if given is not None and settled.setdefault('reduce_zero_label', given) != given:
                raise CAGError(
                    f'reduce_zero_label is {given} in LoadAnnotations but {not given} on its dataset. Keep one of them.'
                )
    return settled


def members(settings: Settings) -> list[Member]:
    kind = kind_of(settings)
    if 'datasets' in settings:
        return [member for inner in settings['datasets'] for member in members(inner)]
    if 'dataset' not in settings:
        if 'pipeline' not in settings:
            raise CAGError(f'The dataset {kind} has no pipeline. Give it one.')
        return [Member(with_zero_label_settled(settings))]
    inner = members(settings['dataset'])
    if kind == 'PseudoLabelDataset':
        return inner
    if kind == 'RepeatDataset':
        return [replace(member, times=member.times * settings['times']) for member in inner]
    if kind == 'MultiImageMixDataset':
        return [replace(member, mixing=settings) for member in inner]
    raise CAGError(f'The wrapper {kind} is not supported. Use ConcatDataset, RepeatDataset or MultiImageMixDataset.')


class DatasetUnion:
    """Each image of several datasets once. ``epoch`` lists them as often as their wrappers ask."""

    def __init__(self, parts: Sequence[Member]) -> None:
        self.datasets = [member.build() for member in parts]
        self._mixers = [
            member.mixing and DATASETS.build({**member.mixing, 'dataset': dict(member.settings)}) for member in parts
        ]
        self._places = [
            (number, index) for number, dataset in enumerate(self.datasets) for index in range(len(dataset))
        ]
        self.epoch = np.repeat(np.arange(len(self)), [parts[number].times for number, _ in self._places])
        self.metainfo = self.datasets[0].metainfo
        self.faults = [fault for dataset in self.datasets for fault in getattr(dataset, 'faults', ())]

    def __len__(self) -> int:
        return len(self._places)

    def get_data_info(self, index: int) -> Entry:
        number, inner_index = self._places[index]
        return {**self.datasets[number].get_data_info(inner_index), 'place': (number, inner_index)}

    def pipeline(self, info: Entry) -> Item:
        number, inner_index = info['place']
        return self._mixers[number][inner_index] if self._mixers[number] else self.datasets[number].pipeline(info)

    def __getitem__(self, index: int) -> Item:
        return self.pipeline(self.get_data_info(index))


def build_union(parts: Sequence[Member], labelled: bool = True) -> SegDataset:
    """Build the members as one dataset. A single plain one is returned without a wrapper."""
    if not parts:
        raise CAGError('A ConcatDataset has no datasets. Give it one or more.')
    if len(parts) == 1 and parts[0].mixing is None:
        return parts[0].build()
    union = DatasetUnion(parts)
    first, *others = (list(dataset.metainfo.get('classes', ())) for dataset in union.datasets)
    if labelled and (odd := [classes for classes in others if classes != first]):
        raise CAGError(
            f'The datasets of a ConcatDataset have the classes {first} and {odd[0]}. Give all the same list.'
        )
    return union


def datasets_in(dataset: SegDataset) -> list[SegDataset]:
    """The parts of a union or a ``ConcatDataset``, or else the dataset itself."""
    return getattr(dataset, 'datasets', [dataset])


def rescale(dataset: SegDataset, factors: Sequence[float]) -> None:
    """From now on each image of a set of folders is resized by the factor of its profile. None leaves them all."""
    for part in datasets_in(dataset):
        if isinstance(part, FolderDataset):
            part.pipeline.chosen = factors


def with_datasets(parts: Sequence[Member], union: SegDataset) -> list[Member]:
    """``parts``, each with the dataset that :func:`build_union` has made of it."""
    built = union.datasets if isinstance(union, DatasetUnion) else [union]
    return [replace(member, listed=dataset) for member, dataset in zip(parts, built, strict=True)]


def prediction_steps(cfg: Settings) -> list[Settings]:
    """The pipeline that a config predicts with; empty if it has none."""
    loader = cfg.get('test_dataloader') or cfg.get('val_dataloader')
    return list(cfg.get('test_pipeline') or (members(loader['dataset'])[0].steps if loader else ()))


def configured_classes(cfg: Settings) -> list[str]:
    """The classes of the set that a config is tested on, without opening its files."""
    loader = cfg.get('test_dataloader') or cfg.get('val_dataloader') or cfg.get('train_dataloader')
    if not loader:
        return []
    settings = members(loader['dataset'])[0].settings
    built_in = getattr(DATASETS.get(kind_of(settings)), 'METAINFO', {})
    return list({**built_in, **(settings.get('metainfo') or {})}.get('classes') or ())
