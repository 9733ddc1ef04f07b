"""The target set: its images, without their own labels."""

import os
from collections import Counter
from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np
from mmseg.registry import DATASETS
from torch.utils.data import Dataset

from ..errors import CAGError
from ..records import Entry, Item, NewSettings, Settings, kind_of
from .content import Reordered
from .union import Member, SegDataset, build_union, members


def relative_names(paths: Sequence[str]) -> list[str]:
    """``paths`` below the folder that they have in common."""
    root = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths]) if paths else ''
    return [os.path.relpath(path, root) for path in paths]


def _unlabelled(settings: Settings) -> Settings:
    folders = settings.get('data_prefix') or getattr(DATASETS.get(kind_of(settings)), 'FOLDERS', None)
    if not folders:
        return settings
    return {**settings, 'data_prefix': {key: value for key, value in folders.items() if key != 'seg_map_path'}}


class TargetDataset(Dataset):
    """Wraps an mmseg dataset, and never opens that dataset's own labels. A method's subclass supplies others.

    Args:
        dataset: The config of the target images and their training pipeline. It may be a wrapper of several.
        labelled: The config of a dataset of some of these images, with labels that people made or corrected. In a
            stage they replace the pseudo-labels, wherever they are not "ignore".
        labelled_share: The share of target samples that are drawn from those images.
    """

    def __init__(self, dataset: Settings, labelled: Settings | None = None, labelled_share: float = 0.5) -> None:
        self.members = [replace(member, settings=_unlabelled(member.settings)) for member in members(dataset)]
        if any(member.mixing for member in self.members):
            raise CAGError(
                'target_dataloader: MultiImageMixDataset (RandomMosaic) cannot carry pseudo-labels. Use it on the '
                'source only, or use ClassMix.'
            )
        self.dataset = build_union([self.with_labels(member) for member in self.members], labelled=False)
        paths = [os.path.abspath(self.dataset.get_data_info(index)['img_path']) for index in range(len(self))]
        seen: Counter[str] = Counter()
        self.names = []
        for name in relative_names(paths):  # one file may be in two datasets, under different pipelines
            seen[name] += 1
            self.names.append(name if seen[name] == 1 else f'{name}.{seen[name]}')
        self.labelled: SegDataset | None = None if labelled is None else build_union(members(labelled))
        self.known: dict[int, Entry] = {}
        if self.labelled is not None:
            infos = map(self.labelled.get_data_info, range(len(self.labelled)))
            given = {os.path.abspath(info['img_path']): info for info in infos}
            if strangers := sorted(set(given) - set(paths)):
                raise CAGError(f'{strangers[0]} has a target label, but is not a target image. Add it to the target.')
            self.known = {index: given[path] for index, path in enumerate(paths) if path in given}
        if not 0 <= labelled_share <= 1:
            raise CAGError(f'target_dataloader.dataset.labelled_share is {labelled_share}. Give a number from 0 to 1.')
        self.labelled_share = labelled_share
        self._order = list(range(len(self)))
        self.only: Sequence[int] | None = None  # the images that training may draw, if not all

    def with_labels(self, member: Member) -> Member:
        """``member``, with a pipeline that loads the labels that it is to train on."""
        raise NotImplementedError

    @property
    def epoch(self) -> Sequence[int]:
        """The images of one epoch, each as often as its wrappers ask."""
        epoch = getattr(self.dataset, 'epoch', range(len(self)))
        return epoch if self.only is None else np.array(epoch)[np.isin(epoch, self.only)].tolist()

    def reorder(self, order: Sequence[int]) -> None:
        """From now on, image ``n`` is the one that was image ``order[n]``."""
        self.dataset = Reordered(self.dataset, order)
        self.names, self._order = [self.names[index] for index in order], [self._order[index] for index in order]
        self.known = {place: self.known[index] for place, index in enumerate(order) if index in self.known}
        if self.labelled is not None:
            places = {info['img_path']: place for place, info in self.known.items()}
            paths = [self.labelled.get_data_info(index)['img_path'] for index in range(len(self.labelled))]
            self.labelled = Reordered(self.labelled, sorted(range(len(paths)), key=lambda at: places.get(paths[at], 0)))

    @property
    def metainfo(self) -> NewSettings:
        return self.dataset.metainfo

    @property
    def pipeline(self) -> Callable[[Entry], Item]:
        return self.dataset.pipeline

    @property
    def faults(self) -> list[str]:
        return getattr(self.dataset, 'faults', [])

    def images_only(self, pipeline: Sequence[Settings]) -> SegDataset:
        """The same images in the same order, through another pipeline and without labels."""
        listed = build_union([Member({**member.settings, 'pipeline': pipeline}) for member in self.members], False)
        return listed if self._order == sorted(self._order) else Reordered(listed, self._order)

    def get_data_info(self, index: int) -> Entry:
        info = self.dataset.get_data_info(index)
        info.pop('seg_map_path', None)
        return {**info, 'known_labels': self.known[index]} if index in self.known else info

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> Item:
        return self.sample(self.get_data_info(index))

    def sample(self, info: Entry) -> Item:
        item = self.pipeline(info)
        item['data_samples'].set_metainfo({'domain': 'target'})
        return item


def build_target(settings: Settings) -> TargetDataset:
    """From ``target_dataloader.dataset``, in which ``PseudoLabelDataset`` may stand at any depth or be left out."""
    kind = DATASETS.get(kind_of(settings))
    wrapped = isinstance(kind, type) and issubclass(kind, TargetDataset)
    return DATASETS.build(dict(settings) if wrapped else {'type': 'mmseg.PseudoLabelDataset', 'dataset': settings})
