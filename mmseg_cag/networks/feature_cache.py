"""Keeps a frozen encoder's outputs in memory, in front of a store on disk."""

import hashlib
from collections.abc import Callable, Hashable

import torch
from torch import Tensor

from ..storage.feature_store import FeatureStore


class FeatureCache:
    """Features stay on the CPU until ``limit`` bytes are used. Later ones come from ``store``, or are computed again.

    Training asks for its images by name, at every step. Others, such as the validation images, are wanted a few times
    in a phase, so they take memory only where the store has no room for them.

    Args:
        fingerprint: The encoder's, which keeps its features apart from those of others in the store.
    """

    def __init__(self, limit: int, store: FeatureStore | None = None, fingerprint: str = '') -> None:
        self.limit, self.used, self.store, self.fingerprint = limit, 0, store, fingerprint
        self._by_content: dict[str, Tensor] = {}
        self._keys: dict[Hashable, str] = {}

    def __deepcopy__(self, memo: object) -> 'FeatureCache':
        """A copy of a frozen encoder gives the same features."""
        return self

    def named(self, name: Hashable) -> Tensor | None:
        """The features that :meth:`get` has given under ``name``, if they are still at hand."""
        return self._find(self._keys[name], remember=True) if name in self._keys else None

    def get(self, image: Tensor, encode: Callable[[Tensor], Tensor], name: Hashable = None) -> Tensor:
        """``encode(image)``. With a ``name``, it can be found again without the image."""
        content = hashlib.sha256(f'{self.fingerprint} {tuple(image.shape)}'.encode())
        content.update(image.float().contiguous().cpu().numpy().data)
        key = content.hexdigest()[:32]
        if name is not None:
            self._keys[name] = key
        if (features := self._find(key, remember=name is not None)) is None:
            features = encode(image).cpu()
            # They are written channels last, as the tensor lies in memory.
            stored = self.store is not None and self.store.write(key, features.movedim(1, -1).numpy())
            if name is not None or not stored:
                self._remember(key, features)
        return features

    def _find(self, key: str, remember: bool) -> Tensor | None:
        if key in self._by_content:
            return self._by_content[key]
        if self.store is None or (stored := self.store.read(key)) is None:
            return None
        features = torch.from_numpy(stored).movedim(-1, 1)
        return self._remember(key, features) if remember else features

    def _remember(self, key: str, features: Tensor) -> Tensor:
        if self.used + features.nbytes <= self.limit:
            self._by_content[key] = features
            self.used += features.nbytes
        return features
