"""The methods. ``cag/`` is the paper's. Each rival is one file of registered parts, beside its config.

``ensemble.py``, ``refiners.py``, ``mixture.py`` and ``teachers.py`` have what the default recipe and the rivals add.
"""

from . import adversarial, cbst, dacs, daformer, hrda, mic  # noqa: F401
from .cag import AnchorDistanceLoss, AnchorHook, CAGSegmentor, DomainDiscriminator, PseudoLabelDataset
from .cag.extensions import Refiner
from .ensemble import EnsembleSegmentor, PairedSegmentor
from .mixture import TargetMixture
from .refiners import AnchorRecentring, ClassThresholds, Consensus, PlausibleClasses, ShareGuard
from .teachers import FrozenTeacher, MeanTeacher

__all__ = [
    'AnchorDistanceLoss',
    'AnchorHook',
    'AnchorRecentring',
    'CAGSegmentor',
    'ClassThresholds',
    'Consensus',
    'DomainDiscriminator',
    'EnsembleSegmentor',
    'FrozenTeacher',
    'MeanTeacher',
    'PairedSegmentor',
    'PlausibleClasses',
    'PseudoLabelDataset',
    'Refiner',
    'ShareGuard',
    'TargetMixture',
]
