"""GTA5, SYNTHIA, Cityscapes, ACDC and Dark Zurich, read as they are downloaded."""

from typing import Any

from mmseg.datasets import CityscapesDataset
from mmseg.registry import DATASETS

from ..formats.labels import LabelCodec
from .folder import FolderDataset

# Both in the order of the 19 Cityscapes classes. SYNTHIA's terrain, truck and train are not used.
CITYSCAPES_IDS = (7, 8, 11, 12, 13, 17, 19, 20, 21, 22, 23, 24, 25, 26, 27, 28, 31, 32, 33)
SYNTHIA_IDS = (3, 4, 2, 21, 5, 7, 15, 9, 6, None, 1, 10, 17, 8, None, 19, None, 12, 11)


class _CityscapesClassesDataset(FolderDataset):
    """Reads raw ids, or the ``*_labelTrainIds.png`` of a converted folder where the raw file is gone."""

    METAINFO = CityscapesDataset.METAINFO
    RAW_IDS: tuple[int | None, ...] = CITYSCAPES_IDS
    HIGHEST_ID = 34
    CHANNEL: int | None = None

    def __init__(self, **kwargs: Any) -> None:
        values = [[] if raw is None else [raw] for raw in self.RAW_IDS]
        ignored = [raw for raw in (*range(self.HIGHEST_ID + 1), 255) if raw not in self.RAW_IDS]
        super().__init__(**{'label_values': values, 'ignore_values': ignored, 'label_channel': self.CHANNEL, **kwargs})

    def codec_for(self, label_name: str, codec: LabelCodec) -> LabelCodec:
        if '_labelTrainIds.' not in label_name:
            return codec
        used = tuple((index,) if values else () for index, values in enumerate(codec.class_values))
        return LabelCodec(used, (*(index for index, values in enumerate(used) if not values), 255))


@DATASETS.register_module()
class GTA5Dataset(_CityscapesClassesDataset):
    """``images/N.png`` and ``labels/N.png``, whose palette index is the Cityscapes label id."""

    FOLDERS = {'img_path': 'images', 'seg_map_path': 'labels'}
    LABEL_SUFFIXES = ('', '_labelTrainIds')


@DATASETS.register_module()
class SynthiaDataset(_CityscapesClassesDataset):
    """SYNTHIA-RAND-CITYSCAPES: ``RGB/N.png`` and 16-bit ``GT/LABELS/N.png``, with the class in the red channel."""

    FOLDERS = {'img_path': 'RGB', 'seg_map_path': 'GT/LABELS'}
    LABEL_SUFFIXES = ('', '_labelTrainIds')
    RAW_IDS = SYNTHIA_IDS
    HIGHEST_ID = 22
    CHANNEL = 0


@DATASETS.register_module()
class CityscapesLabelIdsDataset(_CityscapesClassesDataset):
    """Cityscapes from ``*_gtFine_labelIds.png``."""

    FOLDERS = {'img_path': 'leftImg8bit/val', 'seg_map_path': 'gtFine/val'}
    IMAGE_SUFFIX = '_leftImg8bit'
    LABEL_SUFFIXES = ('_gtFine_labelIds', '_gtFine_labelTrainIds')
    HIGHEST_ID = 33


@DATASETS.register_module()
class ACDCDataset(CityscapesLabelIdsDataset):
    """ACDC or Dark Zurich: ``rgb_anon/**/*_rgb_anon.png``, and Cityscapes ids in ``gt/**/*_gt_labelIds.png``."""

    FOLDERS = {'img_path': 'rgb_anon/night/val', 'seg_map_path': 'gt/night/val'}
    IMAGE_SUFFIX = '_rgb_anon'
    LABEL_SUFFIXES = ('_gt_labelIds', '_gt_labelTrainIds')
