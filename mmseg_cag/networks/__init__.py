"""The network pieces that mmseg lacks. They know nothing of the method."""

from .backbones import EfficientNetLite0
from .detailed_dino import DetailedDINOv2
from .dino import DINOv2, FrozenDinoV2
from .discriminator import DomainDiscriminator
from .heads import DeepLabV2Head, DetailHead, PlainDeepLabV3PlusHead, UpsamplingHead

__all__ = [
    'DINOv2',
    'DeepLabV2Head',
    'DetailHead',
    'DetailedDINOv2',
    'DomainDiscriminator',
    'EfficientNetLite0',
    'FrozenDinoV2',
    'PlainDeepLabV3PlusHead',
    'UpsamplingHead',
]
