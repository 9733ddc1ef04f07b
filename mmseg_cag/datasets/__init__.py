"""mmseg datasets, wrappers and transforms."""

from ..exports import exported_from
from .benchmarks import ACDCDataset, CityscapesLabelIdsDataset, GTA5Dataset, SynthiaDataset
from .concat import ConcatDataset
from .folder import FolderDataset
from .generated import GeneratedStreetsDataset
from .named_files import FoggyCityscapesDataset, ISPRSTilesDataset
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
__getattr__ = exported_from('.methods', __all__)
