"""A dataset of a folder of images and, if there is one, a folder of labels."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

from mmseg.datasets import BaseSegDataset
from mmseg.registry import DATASETS

from ..errors import CAGError, raise_faults
from .labels import LabelCodec
from .listing import list_pictures, pair_labels
from .transforms import replace_steps


@DATASETS.register_module()
class FolderDataset(BaseSegDataset):
    """Images under ``data_prefix.img_path``, paired by name with labels under ``data_prefix.seg_map_path``.

    Args:
        label_values: For each class, its id, or a list of its ids or RGB colours. By default, its index.
        ignore_values: The ids or colours that belong to no class. By default, 255.
        label_channel: The channel that holds the id in colour label files; 0 is red.
        label_suffix: What label names add to image names, such as ``_mask``. By default, inferred.
        cache: Keep decoded files in memory. For small sets read with ``num_workers=0``.
        strict: Raise on unpaired files. Otherwise they are left out and listed in ``faults``.
    """

    IMAGE_SUFFIX = ''
    LABEL_SUFFIXES: Sequence[str] | None = None
    FOLDERS: dict[str, str] = {}

    def __init__(
        self,
        label_values: Sequence[Any] | None = None,
        ignore_values: Sequence[Any] | None = None,
        label_channel: int | None = None,
        label_suffix: str | None = None,
        cache: bool = False,
        strict: bool = True,
        pipeline: Sequence[Any] = (),
        **kwargs: Any,
    ) -> None:
        for key in ('ann_file', 'img_suffix', 'seg_map_suffix', 'reduce_zero_label', 'backend_args'):
            if kwargs.get(key):
                raise CAGError(
                    f'{type(self).__name__} does not use {key}. Remove it; see docs/data.md for its options.'
                )
        self._label_options = (label_values, ignore_values, label_channel)
        self._label_suffixes = self.LABEL_SUFFIXES if label_suffix is None else [label_suffix]
        self.cache, self.strict = cache, strict
        self.faults: list[str] = []
        kwargs.setdefault('data_prefix', self.FOLDERS)
        # Entries are a few paths each, and mmengine cannot serialise the empty list that a faulty folder gives.
        kwargs.setdefault('serialize_data', False)
        loaders = {'LoadImageFromFile': 'mmseg.LoadAnyImage', 'LoadAnnotations': 'mmseg.LoadAnyLabel'}
        super().__init__(pipeline=replace_steps(list(pipeline), loaders), **kwargs)
        # mmseg's confusion_matrix.py and browse_dataset.py read the classes from here.
        self.METAINFO = self.metainfo

    def codec_for(self, label_name: str, codec: LabelCodec) -> LabelCodec:
        return codec

    def load_data_list(self) -> list[dict[str, Any]]:
        if self.label_map is not None:
            raise CAGError(f'{type(self).__name__} has fixed classes. Use FolderDataset with label_values for others.')
        if 'img_path' not in self.data_prefix:
            raise CAGError(f'{type(self).__name__} needs data_prefix=dict(img_path=...).')
        image_dir = Path(self.data_prefix['img_path'])
        common = {'reduce_zero_label': False, 'label_map': None, 'cache': self.cache}
        entries: list[dict[str, Any]] = []
        if self.data_prefix.get('seg_map_path') is None:
            entries = [{'img_path': str(image_dir / name)} for name in list_pictures(image_dir, self.faults)]
        else:
            label_dir = Path(self.data_prefix['seg_map_path'])
            codec = LabelCodec.from_config(self._metainfo.get('classes', ()), *self._label_options)
            for image, label in pair_labels(image_dir, label_dir, self.faults, self.IMAGE_SUFFIX, self._label_suffixes):
                paths = {'img_path': str(image_dir / image), 'seg_map_path': str(label_dir / label)}
                entries.append({**paths, 'label_codec': self.codec_for(label, codec)})
        if self.strict:
            raise_faults(self.faults)
        if len({Path(entry['img_path']).stem for entry in entries}) < len(entries):
            # Tells the metric that predictions cannot be named by their file names alone.
            self._metainfo['image_dir'] = str(image_dir)
        return [{**entry, **common, 'seg_fields': []} for entry in entries]
