"""The target set, with the pseudo-labels of the current stage."""

import os
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import torch
from mmcv.transforms import BaseTransform
from mmengine.dataset import Compose
from mmengine.structures import PixelData
from mmseg.registry import DATASETS, TRANSFORMS
from torch.utils.data import Dataset

from ..equations import IGNORE
from ..errors import CAGError
from ..storage.pseudo_labels import read_pseudo_labels
from .labels import resize_map
from .transforms import replace_steps


@TRANSFORMS.register_module()
class LoadPseudoLabels(BaseTransform):
    """Load both kinds of label as one 16-bit ``gt_seg_map``, which every stock transform keeps aligned.

    The low byte is the anchor label and the high byte is the probability label plus one, so the 255
    that transforms pad with means "ignore" in both.
    """

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        size = results['img'].shape[:2]
        if results['pseudo_label_path'] is None:
            results['gt_seg_map'] = np.full(size, IGNORE, np.uint16)
        else:
            anchor, probability = read_pseudo_labels(results['pseudo_label_path'], results['pseudo_label_origin'])
            results['gt_seg_map'] = resize_map((probability + 1).astype(np.uint16) << 8 | anchor, size)
        results['seg_fields'].append('gt_seg_map')
        return results


def relative_names(paths: Sequence[str]) -> list[str]:
    """``paths`` below the folder that they have in common."""
    root = os.path.commonpath([os.path.dirname(os.path.abspath(path)) for path in paths]) if paths else ''
    return [os.path.relpath(path, root) for path in paths]


@DATASETS.register_module()
class PseudoLabelDataset(Dataset):
    """Wraps an mmseg dataset, and never opens that dataset's own labels.

    A sample's ``gt_sem_seg`` has two channels: anchor labels and probability labels. They are loaded where
    the pipeline has ``LoadAnnotations`` (or right after the image), and are all "ignore" outside a stage.

    Args:
        dataset: The config of the target images and their training pipeline.
    """

    def __init__(self, dataset: Mapping[str, Any]) -> None:
        if 'pipeline' not in dataset:
            raise CAGError('target_dataloader.dataset.dataset needs a pipeline; dataset wrappers are not supported.')
        folders = dataset.get('data_prefix') or getattr(DATASETS.get(dataset['type']), 'FOLDERS', None)
        settings = dict(dataset)
        if folders:
            settings['data_prefix'] = {key: value for key, value in folders.items() if key != 'seg_map_path'}
        steps = replace_steps(list(dataset['pipeline']), {'LoadAnnotations': 'mmseg.LoadPseudoLabels'})
        if {'type': 'mmseg.LoadPseudoLabels'} not in steps:
            steps.insert(1, {'type': 'mmseg.LoadPseudoLabels'})
        self.dataset = DATASETS.build({**settings, 'pipeline': steps})
        self._names = relative_names([self.dataset.get_data_info(index)['img_path'] for index in range(len(self))])
        self._settings = settings
        self.use_labels(None)

    @property
    def metainfo(self) -> dict[str, Any]:
        return self.dataset.metainfo

    @property
    def pipeline(self) -> Compose:
        return self.dataset.pipeline

    @property
    def faults(self) -> list[str]:
        return getattr(self.dataset, 'faults', [])

    def use_labels(self, folder: Path | None, origin: str | None = None) -> None:
        """Serve the labels in ``folder``, which must have been made by ``origin``.

        Workers that already run keep the old labels, so the training loop starts new ones for each phase.
        """
        self._folder, self._origin = folder, origin

    def images_only(self, pipeline: list[dict[str, Any]]) -> Dataset:
        """The same images in the same order, through another pipeline and without labels."""
        return DATASETS.build({**self._settings, 'pipeline': pipeline})

    def label_path(self, folder: Path, index: int) -> Path:
        return folder / f'{self._names[index]}.png'

    def get_data_info(self, index: int) -> dict[str, Any]:
        info = self.dataset.get_data_info(index)
        info.pop('seg_map_path', None)
        path = None if self._folder is None else self.label_path(self._folder, index)
        return {**info, 'pseudo_label_path': path, 'pseudo_label_origin': self._origin}

    def __len__(self) -> int:
        return len(self.dataset)

    def __getitem__(self, index: int) -> dict[str, Any]:
        item = self.pipeline(self.get_data_info(index))
        sample = item['data_samples']
        packed = sample.gt_sem_seg.data
        sample.gt_sem_seg = PixelData(data=torch.cat([packed & 255, (packed >> 8) - 1 & 255]))
        sample.set_metainfo({'domain': 'target'})
        return item
