"""The distance loss as a configurable module, and class weights for a head's own loss."""

import warnings

from mmseg.registry import MODELS
from mmseg.structures import BasePixelSampler
from torch import Tensor, nn

from .. import equations
from ..errors import CAGError
from .step import share_of_ranks

_AUTHORS_FACTOR = 10


@MODELS.register_module()
class AnchorDistanceLoss(nn.Module):
    """Pulls labelled features towards their class's anchor (Eq. 8 and 10).

    Args:
        mode: ``pixel`` is the paper's squared distance. ``authors`` is the loss of their code: ten times the mean of
            :func:`confirmed_mean_errors`. ``class_mean`` is a plain SmoothL1 on each image's class means.
        normalize: For ``pixel``: ``none`` sums over channels as the paper does, ``channels`` averages over
            them, and ``spacing`` divides by the squared spacing of the anchors, which removes feature scale.
            Either of the last two turns ``authors`` into ``pixel``.
        min_pixels: For the class means: the feature cells that a class needs in an image to count.
        loss_weight: Multiplies the phase's weight.
    """

    def __init__(
        self, mode: str = 'pixel', normalize: str = 'none', min_pixels: int = 10, loss_weight: float = 1.0
    ) -> None:
        super().__init__()
        if mode not in ('pixel', 'authors', 'class_mean'):
            raise CAGError(f"model.distance_loss.mode is {mode!r}. Use 'pixel', 'authors' or 'class_mean'.")
        if mode == 'authors' and normalize in ('channels', 'spacing'):
            mode = 'pixel'  # which is what a config that sets this key has always meant
            warnings.warn(
                f"model.distance_loss.normalize={normalize!r} selects the paper's loss on each pixel. Remove it for "
                "the authors' loss, or set mode='pixel' to silence this.",
                stacklevel=1,
            )
        if normalize not in (('none', 'channels', 'spacing') if mode == 'pixel' else ('none',)):
            raise CAGError(
                f"model.distance_loss.normalize is {normalize!r}. Use 'none', or with mode='pixel' also "
                "'channels' or 'spacing'."
            )
        self.mode, self.normalize, self.min_pixels, self.loss_weight = mode, normalize, min_pixels, loss_weight

    def forward(
        self,
        features: Tensor,
        labels: Tensor,
        anchors: Tensor,
        present: Tensor | None = None,
        logits: Tensor | None = None,
        pool_ranks: bool = False,
    ) -> Tensor:
        """``authors`` takes the last two. Without ``logits``, every label counts as confirmed."""
        if present is None:
            present = anchors.new_ones(len(anchors)).bool()
        if self.mode == 'authors':
            errors, counted = equations.confirmed_mean_errors(
                features, logits, labels, anchors, present, self.min_pixels
            )
            loss = _AUTHORS_FACTOR * errors.sum() / counted.sum().clamp(min=1)
            loss = loss * share_of_ranks(counted) if pool_ranks else loss
        elif self.mode == 'class_mean':
            loss = equations.class_mean_distance_loss(features, labels, anchors, present, self.min_pixels)
        else:
            loss = equations.pixel_distance_loss(features, labels, anchors, present)
        if self.normalize == 'channels':
            loss = loss / anchors.shape[1]
        elif self.normalize == 'spacing':
            spacing = equations.anchor_spacing(anchors, present)
            loss = loss * (spacing > 0) / spacing.square().clamp(min=1e-20)
        return self.loss_weight * loss


class ClassWeighting:
    """A head's pixel ``sampler`` that weights each pixel by its class, on top of the head's own sampler."""

    def __init__(self, weights: Tensor, inner: BasePixelSampler | None) -> None:
        self.weights, self.inner = weights, inner

    def sample(self, logits: Tensor, labels: Tensor) -> Tensor:
        weights = equations.pixel_weights(self.weights, labels[:, 0])
        return weights if self.inner is None else weights * self.inner.sample(logits, labels)
