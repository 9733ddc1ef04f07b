"""The method's equations, as pure functions on tensors. Nothing here imports OpenMMLab.

Shapes: ``features`` (N, D, h, w); ``logits`` and ``distances`` (N, C, h, w); ``labels`` (N, H, W);
``anchors`` (C, D); ``present`` (C,), false for a class without an anchor.
Distances, sums and losses are computed in float32 or wider, whatever the inputs' precision.
"""

from .anchors import (
    anchor_distances,
    anchor_spacing,
    class_modes,
    class_sums,
    image_mean_sums,
    mean_anchors,
    move_centres,
)
from .grid import IGNORE, corner_labels, cut_back, pad_to, resize_labels
from .labels import anchor_margins, assign_labels, class_quantiles, label_scores, top_probabilities
from .losses import (
    adversarial_loss,
    class_mean_distance_loss,
    confirmed_mean_errors,
    cross_entropy,
    dice_loss,
    pixel_distance_loss,
    pixel_weights,
)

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
