"""Keeps what a frozen encoder made of an image, within a bound on memory."""

import hashlib
from collections.abc import Callable, Hashable

from torch import Tensor


class FeatureCache:
    """Features stay on the CPU until ``limit`` bytes are used. Later ones are worked out each time.

    Nothing is ever evicted: a run goes through its images in cycles, and would miss every one.
    """

    def __init__(self, limit: int) -> None:
        self.limit, self.used = limit, 0
        self._by_content: dict[bytes, Tensor] = {}
        self._by_name: dict[Hashable, Tensor] = {}

    def __deepcopy__(self, memo: object) -> 'FeatureCache':
        """A copy of a frozen encoder gives the same features."""
        return self

    def named(self, name: Hashable) -> Tensor | None:
        return self._by_name.get(name)

    def get(self, image: Tensor, encode: Callable[[Tensor], Tensor], name: Hashable = None) -> Tensor:
        """``encode(image)``. With a ``name``, it can be found again without the image."""
        key = hashlib.sha256(str(image.shape).encode() + image.float().contiguous().cpu().numpy().tobytes()).digest()
        features = self._by_content.get(key)
        if features is None:
            features = encode(image).cpu()
            if self.used + features.nbytes > self.limit:
                return features
            self._by_content[key] = features
            self.used += features.nbytes
        if name is not None:
            self._by_name[name] = features
        return features
