"""The parts of the recipes. Each is registered, and does nothing until a config names it."""

from .appearance import BlurAndNoise, RandomNetworkStyle, ReverseContrast
from .augment import ClassMix, HistogramMatch, PatchMask, PhotometricJitter
from .labelling import AnchorRecentring, ClassThresholds, Consensus, LocalSmoothing, MultiView, ShareGuard
from .opinion import SecondOpinion
from .pretrained import PretrainedFeatureLoss
from .sampling import RareClassSampler, RareClassWeights
from .teacher import FrozenTeacher, MeanTeacher

__all__ = [
    'AnchorRecentring',
    'BlurAndNoise',
    'ClassMix',
    'ClassThresholds',
    'Consensus',
    'FrozenTeacher',
    'HistogramMatch',
    'LocalSmoothing',
    'MeanTeacher',
    'MultiView',
    'PatchMask',
    'PhotometricJitter',
    'PretrainedFeatureLoss',
    'RandomNetworkStyle',
    'RareClassSampler',
    'RareClassWeights',
    'ReverseContrast',
    'SecondOpinion',
    'ShareGuard',
]
