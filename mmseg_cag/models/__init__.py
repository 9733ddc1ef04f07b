"""The segmentor, the record of a step, and the loss terms."""

from ..networks.backbones import EfficientNetLite0
from ..networks.discriminator import DomainDiscriminator
from ..networks.heads import DeepLabV2Head, DetailHead, PlainDeepLabV3PlusHead
from . import terms  # noqa: F401
from .ensemble import EnsembleSegmentor, PairedSegmentor
from .losses import AnchorDistanceLoss
from .objective import Objective
from .segmentor import CAGSegmentor
from .step import Needs, Step, View

__all__ = [
    'AnchorDistanceLoss',
    'CAGSegmentor',
    'DeepLabV2Head',
    'DetailHead',
    'DomainDiscriminator',
    'EfficientNetLite0',
    'EnsembleSegmentor',
    'Needs',
    'Objective',
    'PairedSegmentor',
    'PlainDeepLabV3PlusHead',
    'Step',
    'View',
]
