"""The target set, with the pseudo-labels of the current stage."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np
import torch
from mmcv.transforms import BaseTransform
from mmengine.structures import PixelData
from mmseg.registry import DATASETS, TRANSFORMS

from ...datasets.cache import cached
from ...datasets.target import TargetDataset
from ...datasets.transforms import keeping, load_label, without_gaps
from ...datasets.union import Member
from ...equations import IGNORE
from ...formats.labels import resize_map
from ...records import Entry, Item, kind_of
from ...storage.files import fitting_name
from ...storage.pseudo_labels import read_pseudo_labels


@DATASETS.register_module()
class PseudoLabelDataset(TargetDataset):
    """Sends each image's stored labels through the same resize, crop and flip as the image.

    A sample's ``gt_sem_seg`` has two channels: anchor labels and probability labels. They are loaded where the
    pipeline has ``LoadAnnotations`` (or right after the image), and are all "ignore" outside a stage.
    """

    _folder: Path | None = None
    _origin: str | None = None

    def use_labels(self, folder: Path | None, origin: str | None = None, only: Sequence[int] | None = None) -> None:
        """Serve the labels in ``folder``, which must have been made by ``origin``, for all images or ``only`` some.

        Workers that already run keep the old labels, so the training loop starts new ones for each phase.
        """
        self._folder, self._origin, self.only = folder, origin, only

    def label_path(self, folder: Path, index: int) -> Path:
        return folder / fitting_name(self.names[index], '.png')

    def with_labels(self, member: Member) -> Member:
        loader, given = {'type': 'mmseg.LoadPseudoLabels'}, member.settings['pipeline']
        steps = [loader if kind_of(step) in ('LoadAnnotations', 'LoadAnyLabel') else step for step in given]
        if loader not in steps:
            steps.insert(1, loader)
        return replace(member, settings={**member.settings, 'pipeline': steps})

    def get_data_info(self, index: int) -> Entry:
        path = None if self._folder is None else self.label_path(self._folder, index)
        return {**super().get_data_info(index), 'pseudo_label_path': path, 'pseudo_label_origin': self._origin}

    def sample(self, info: Entry) -> Item:
        item = super().sample(info)
        packed = item['data_samples'].gt_sem_seg.data
        item['data_samples'].gt_sem_seg = PixelData(data=torch.cat([packed & 255, (packed >> 8) - 1 & 255]))
        return item


@TRANSFORMS.register_module()
class LoadPseudoLabels(BaseTransform):
    """Load both kinds of label as one 16-bit ``gt_seg_map``, which every stock transform keeps aligned.

    The low byte is the anchor label and the high byte is the probability label plus one, so the 255
    that transforms pad with means "ignore" in both.
    """

    def transform(self, results: Entry) -> Entry:
        size = results['img'].shape[:2]
        path, origin, known = results['pseudo_label_path'], results['pseudo_label_origin'], results.get('known_labels')

        def read() -> np.ndarray:
            anchor, probability = read_pseudo_labels(path, origin)
            packed = resize_map((probability + 1).astype(np.uint16) << 8 | anchor, size)
            packed = without_gaps(packed, results)
            if known is None:
                return packed
            labels = resize_map(load_label(known), size).astype(np.uint16)
            return np.where(labels == IGNORE, packed, (labels + 1) << 8 | labels)

        if path is None:
            results['gt_seg_map'] = np.full(size, IGNORE, np.uint16)
        else:
            results['gt_seg_map'] = cached(read, path, (origin, size), **{**keeping(results), 'small': False})
        results['seg_fields'].append('gt_seg_map')
        return results
