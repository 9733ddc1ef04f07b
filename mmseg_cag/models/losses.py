"""Class weights for a head's own loss."""

from mmseg.structures import BasePixelSampler
from torch import Tensor

from .. import equations


class ClassWeighting:
    """A head's pixel ``sampler`` that weights each pixel by its class, on top of the head's own sampler."""

    def __init__(self, weights: Tensor, inner: BasePixelSampler | None) -> None:
        self.weights, self.inner = weights, inner

    def sample(self, logits: Tensor, labels: Tensor) -> Tensor:
        weights = equations.pixel_weights(self.weights, labels[:, 0])
        return weights if self.inner is None else weights * self.inner.sample(logits, labels)
