"""The network pieces that mmseg lacks. They know nothing of the method."""

from ..exports import exported_from
from .backbones import EfficientNetLite0
from .detailed_encoder import DetailedEncoder
from .dino import DINOv2
from .encoder import Encoder, Normalisation
from .heads import DeepLabV2Classifier, DeepLabV2Head, DetailHead, PlainDeepLabV3PlusHead, UpsamplingHead
from .transformers_encoder import TransformersEncoder

__all__ = [
    'DINOv2',
    'DeepLabV2Classifier',
    'DeepLabV2Head',
    'DetailHead',
    'DetailedEncoder',
    'DomainDiscriminator',
    'EfficientNetLite0',
    'Encoder',
    'Normalisation',
    'PlainDeepLabV3PlusHead',
    'TransformersEncoder',
    'UpsamplingHead',
]
__getattr__ = exported_from('.methods', __all__)
