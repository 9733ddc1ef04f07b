"""Pure functions on tensors, which import nothing from OpenMMLab. The paper's own are in ``methods/cag``."""

from ..exports import exported_from
from .centres import class_modes, move_centres
from .grid import IGNORE, corner_labels, cut_back, pad_to, resize_labels
from .losses import adversarial_loss, cross_entropy, dice_loss, pixel_weights
from .selection import class_quantiles

__all__ = [
    'IGNORE',
    'adversarial_loss',
    'anchor_distances',
    'anchor_margins',
    'anchor_spacing',
    'assign_labels',
    'class_mean_distance_loss',
    'class_modes',
    'class_quantiles',
    'class_sums',
    'confirmed_mean_errors',
    'corner_labels',
    'cross_entropy',
    'cut_back',
    'dice_loss',
    'image_mean_sums',
    'label_scores',
    'mean_anchors',
    'move_centres',
    'pad_to',
    'pixel_distance_loss',
    'pixel_weights',
    'resize_labels',
    'top_probabilities',
]
__getattr__ = exported_from('.methods.cag.equations', __all__)
