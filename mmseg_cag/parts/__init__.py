"""The parts of the ``plus`` recipe. Each is registered, and does nothing until a config names it."""

from .augment import ClassMix, HistogramMatch, PatchMask, PhotometricJitter
from .labelling import AnchorRecentring, ClassThresholds, Consensus, LocalSmoothing, MultiView
from .pretrained import PretrainedFeatureLoss
from .sampling import RareClassSampler, RareClassWeights
from .teacher import MeanTeacher

__all__ = [
    'AnchorRecentring',
    'ClassMix',
    'ClassThresholds',
    'Consensus',
    'HistogramMatch',
    'LocalSmoothing',
    'MeanTeacher',
    'MultiView',
    'PatchMask',
    'PhotometricJitter',
    'PretrainedFeatureLoss',
    'RareClassSampler',
    'RareClassWeights',
]
