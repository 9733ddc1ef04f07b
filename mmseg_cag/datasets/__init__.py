"""mmseg datasets, wrappers and transforms."""

from .benchmarks import ACDCDataset, CityscapesLabelIdsDataset, GTA5Dataset, SynthiaDataset
from .concat import ConcatDataset
from .folder import FolderDataset
from .generated import GeneratedStreetsDataset
from .named_files import FoggyCityscapesDataset, ISPRSTilesDataset
from .pseudo_label import PseudoLabelDataset
from .transforms import RandomClassCrop, RandomScaledCrop

__all__ = [
    'ACDCDataset',
    'CityscapesLabelIdsDataset',
    'ConcatDataset',
    'FoggyCityscapesDataset',
    'FolderDataset',
    'GTA5Dataset',
    'GeneratedStreetsDataset',
    'ISPRSTilesDataset',
    'PseudoLabelDataset',
    'RandomClassCrop',
    'RandomScaledCrop',
    'SynthiaDataset',
]
