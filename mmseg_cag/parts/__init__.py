"""The parts of the recipes. Each is registered, and does nothing until a config names it."""

from ..exports import exported_from
from .appearance import BlurAndNoise, RandomNetworkStyle, ReverseContrast
from .augment import ClassMix, FeatureDropout, HistogramMatch, PatchMask, PhotometricJitter
from .pretrained import PretrainedFeatureLoss
from .sampling import RareClassSampler, RareClassWeights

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
__getattr__ = exported_from('.methods', __all__)
