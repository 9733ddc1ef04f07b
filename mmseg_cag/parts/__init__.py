"""The parts of the recipes. Each is registered, and does nothing until a config names it."""

from . import methods  # noqa: F401
from .appearance import BlurAndNoise, RandomNetworkStyle, ReverseContrast
from .augment import ClassMix, FeatureDropout, HistogramMatch, PatchMask, PhotometricJitter
from .labelling import AnchorRecentring, ClassThresholds, Consensus, PlausibleClasses, ShareGuard
from .mean_teacher import MeanTeacher
from .pretrained import PretrainedFeatureLoss
from .sampling import RareClassSampler, RareClassWeights
from .teacher import FrozenTeacher

__all__ = [
    'AnchorRecentring',
    'BlurAndNoise',
    'ClassMix',
    'ClassThresholds',
    'Consensus',
    'FeatureDropout',
    'FrozenTeacher',
    'HistogramMatch',
    'MeanTeacher',
    'PatchMask',
    'PhotometricJitter',
    'PlausibleClasses',
    'PretrainedFeatureLoss',
    'RandomNetworkStyle',
    'RareClassSampler',
    'RareClassWeights',
    'ReverseContrast',
    'ShareGuard',
]
