"""Foggy Cityscapes and the ISPRS sets, read as they are downloaded. Their splits are told by the files' names."""

from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import cv2
import numpy as np
from mmseg.datasets import PotsdamDataset
from mmseg.registry import DATASETS

from ..equations import IGNORE
from ..errors import CAGError, raise_faults
from ..formats.labels import LabelCodec
from ..records import Entry
from .benchmarks import CityscapesLabelIdsDataset
from .folder import FolderDataset

_ISPRS_COLOURS = PotsdamDataset.METAINFO['palette']


def _entries(
    dataset: FolderDataset, names: Sequence[str], image_end: str, label_ends: Sequence[str], codec: LabelCodec
) -> list[Entry]:
    """For each name, the image with ``image_end`` and, if labels are wanted, the first label file that exists."""
    images, labels = dataset.data_prefix['img_path'], dataset.data_prefix.get('seg_map_path')
    entries: list[Entry] = []
    for name in names:
        entry: Entry = {'img_path': str(Path(images, name + image_end))}
        if labels is not None:
            paths = [Path(labels, name + ending) for ending in label_ends]
            entry['seg_map_path'] = label = str(next((path for path in paths if path.is_file()), paths[0]))
            entry['label_codec'] = dataset.codec_for(label, codec)
        if missing := [path for key, path in entry.items() if key.endswith('_path') and not Path(path).is_file()]:
            dataset.faults.append(f'{missing[0]} is missing. Unpack it there, or correct data_root and data_prefix.')
        else:
            entries.append(
                {**entry, 'reduce_zero_label': False, 'label_map': None, 'cache': dataset.cache, 'seg_fields': []}
            )
    if not names:
        dataset.faults.append(f'{images} holds no file that ends in {image_end}. Correct data_root and data_prefix.')
    if dataset.strict:
        raise_faults(dataset.faults)
    return entries


@DATASETS.register_module()
class FoggyCityscapesDataset(CityscapesLabelIdsDataset):
    """``*_leftImg8bit_foggy_beta_0.02.png``, with the labels of Cityscapes.

    Args:
        beta: The fog's density: 0.005, 0.01 or 0.02. The three lie side by side in one folder.
    """

    FOLDERS = {'img_path': 'leftImg8bit_foggy/val', 'seg_map_path': 'gtFine/val'}

    def __init__(self, beta: float = 0.02, **kwargs: Any) -> None:
        self._ending = f'_leftImg8bit_foggy_beta_{beta}.png'
        super().__init__(**kwargs)

    def load_data_list(self) -> list[Entry]:
        folder = Path(self.data_prefix['img_path'])
        found = sorted(folder.glob(f'*/[!.]*{self._ending}'))
        names = [str(path.relative_to(folder)).removesuffix(self._ending) for path in found]
        codec = self.label_options.codec(self._classes)
        return _entries(self, names, self._ending, [f'{ending}.png' for ending in self.LABEL_SUFFIXES], codec)


@dataclass(frozen=True)
class _PureColours(LabelCodec):
    """Each channel is rounded to on or off, since some of the published label files have colours slightly off."""

    def read(self, path: str) -> np.ndarray:
        self.inspect(path)
        if (pixels := cv2.imdecode(np.fromfile(path, np.uint8), cv2.IMREAD_COLOR)) is None:
            raise CAGError(f'{path}: cannot be read as a picture. Unpack it again.')
        blue, green, red = np.moveaxis(np.asarray(pixels, np.uint8) >> 7, 2, 0)
        table = np.full(256, IGNORE, np.uint8)  # black marks the borders that are not scored
        for index, colour in enumerate(_ISPRS_COLOURS):
            table[np.dot(np.array(colour) >> 7, (4, 2, 1))] = index
        return cv2.LUT(red << 2 | green << 1 | blue, table)


@DATASETS.register_module()
class ISPRSTilesDataset(FolderDataset):
    """Whole tiles of Potsdam or Vaihingen, whose labels are colours.

    Args:
        tiles: What an image's name and its label's have in common, such as ``top_potsdam_2_10``.
        image_ending, label_ending: The rest of each name, such as ``_IRRG.tif`` and ``_label_noBoundary.tif``.
    """

    METAINFO = PotsdamDataset.METAINFO

    def __init__(
        self, tiles: Sequence[str], image_ending: str = '.tif', label_ending: str = '.tif', **kwargs: Any
    ) -> None:
        self._tiles, self._endings = tiles, (image_ending, [label_ending])
        super().__init__(**kwargs)

    def load_data_list(self) -> list[Entry]:
        codec = _PureColours(tuple((tuple(colour),) for colour in _ISPRS_COLOURS), ((0, 0, 0),))
        return _entries(self, self._tiles, *self._endings, codec)
