"""Pipeline steps. Our datasets put the loaders here in place of mmseg's, so configs keep the stock names."""

import functools
import os
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
from mmcv.transforms import BaseTransform
from mmseg.datasets.transforms import LoadAnnotations, RandomCrop
from mmseg.registry import TRANSFORMS

from .images import read_image
from .labels import check_size, resize_map


def replace_steps(pipeline: Any, replacements: Mapping[str, Any]) -> Any:
    """A copy of a pipeline config with some steps replaced by type, inside ``TestTimeAug`` too."""
    if isinstance(pipeline, list):
        return [replace_steps(step, replacements) for step in pipeline]
    if not isinstance(pipeline, Mapping):
        return pipeline
    if pipeline.get('type') in replacements:
        return {**pipeline, 'type': replacements[pipeline['type']]}
    return {
        key: replace_steps(value, replacements) if key == 'transforms' else value for key, value in pipeline.items()
    }


@functools.cache
def _read_once(read: Callable[[str], np.ndarray], path: str, version: tuple[int, int]) -> np.ndarray:
    return read(path)


def _read(read: Callable[[str], np.ndarray], path: str, info: Mapping[str, Any]) -> np.ndarray:
    if not info.get('cache') or not os.path.exists(path):
        return read(path)
    status = os.stat(path)
    return _read_once(read, path, (status.st_size, status.st_mtime_ns)).copy()


def load_image(info: Mapping[str, Any]) -> np.ndarray:
    return _read(read_image, info['img_path'], info)


def load_label(info: Mapping[str, Any]) -> np.ndarray:
    """The class indices of one entry of a dataset, ours or a stock one, at the label file's own size."""
    if 'label_codec' in info:
        return _read(info['label_codec'].read, info['seg_map_path'], info)
    return LoadAnnotations()({**info, 'seg_fields': []})['gt_seg_map']


@TRANSFORMS.register_module()
class LoadAnyImage(BaseTransform):
    """``LoadImageFromFile`` for every form that :func:`read_image` knows."""

    def __init__(self, to_float32: bool = False, backend_args: None = None) -> None:
        self.to_float32 = to_float32

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        image = load_image(results)
        results['img'] = image.astype(np.float32) if self.to_float32 else image
        results['img_shape'] = results['ori_shape'] = image.shape[:2]
        return results


@TRANSFORMS.register_module()
class LoadAnyLabel(BaseTransform):
    """``LoadAnnotations`` through the dataset's codec. A label slightly off its image's size is fitted to it."""

    def transform(self, results: dict[str, Any]) -> dict[str, Any]:
        if 'seg_map_path' in results:
            labels = load_label(results)
            size = results.get('ori_shape', labels.shape)
            check_size(results['seg_map_path'], labels.shape, size)
            results['gt_seg_map'] = resize_map(labels, size)
            results['seg_fields'].append('gt_seg_map')
        return results


@TRANSFORMS.register_module()
class RandomClassCrop(RandomCrop):
    """``RandomCrop`` that, where a sampler has named a class, includes a pixel of that class."""

    def crop_bbox(self, results: dict[str, Any]) -> tuple[int, ...]:
        if 'focus_class' not in results:
            return super().crop_bbox(results)
        pixels = np.flatnonzero(results['gt_seg_map'] == results['focus_class'])
        if not len(pixels):
            return super().crop_bbox(results)
        shape = results['gt_seg_map'].shape
        box: list[int] = []
        for place, length, crop in zip(
            np.unravel_index(np.random.choice(pixels), shape), shape, self.crop_size, strict=True
        ):
            start = int(np.clip(place - np.random.randint(crop), 0, max(length - crop, 0)))
            box += [start, start + crop]
        return tuple(box)
