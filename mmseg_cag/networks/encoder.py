"""What the rest of the package may ask of a pretrained backbone. ``tests/test_encoders.py`` holds each to it."""

import contextlib
from collections.abc import Hashable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
import torch.nn.functional as F
from mmengine.model import BaseModule
from mmseg.registry import MODELS
from torch import Tensor, nn

from ..equations.grid import full_precision
from ..errors import CAGError
from ..records import NewSettings, Settings, Stored
from ..storage.checkpoints import STORED_APART, MatchesCheckpoint, digest_in, weights_digest
from ..storage.feature_store import FeatureStore
from ..storage.files import digest
from .feature_cache import FeatureCache


@dataclass(frozen=True)
class Normalisation:
    """The mean and standard deviation of red, green and blue, on a scale of 0 to 1."""

    mean: Sequence[float] = (0.485, 0.456, 0.406)
    std: Sequence[float] = (0.229, 0.224, 0.225)

    def __call__(self, levels: Tensor) -> Tensor:
        """Normalise (N, bands, H, W) images in 0..1. Where there are more bands than values, the values repeat."""
        mean, std = (
            levels.new_tensor([values[band % len(values)] for band in range(int(levels.shape[1]))])[:, None, None]
            for values in (self.mean, self.std)
        )
        return (levels - mean) / std


IMAGENET = Normalisation()


def three_bands(images: Tensor) -> Tensor:
    """The first three bands; the last is repeated where there are fewer."""
    bands = int(images.shape[1])
    return images if bands == 3 else images[:, [min(band, bands - 1) for band in range(3)]]


class Encoder(MatchesCheckpoint, BaseModule):
    """A backbone with published weights. Its ``forward`` gives a tuple of maps, the finest first.

    A subclass sets ``strides``, ``out_channels`` and ``frozen``, and loads its weights in ``init_weights``.
    """

    strides: Sequence[float]  # the input pixels to a cell of each output
    out_channels: Sequence[int]
    frozen: bool  # nothing in it trains, so its features of an image can be stored
    normalisation = IMAGENET  # of the images that it was trained on
    pretrained = True  # False where the config asks for random weights
    cache: FeatureCache | None = None
    _recorded: list[Tensor] | None = None

    def fetch_weights(self) -> None:
        """Make sure that ``init_weights`` needs no network. Raises a ``CAGError`` that names the cure."""

    def match_checkpoint(self, state: Stored, prefix: str = '') -> None:
        """Where ``state`` has only the digest of its weights, add the published ones, if they are those."""
        if (entry := state.pop(prefix + STORED_APART, None)) is None:
            return
        cure = 'Leave the checkpoint in its work dir, and use `mmseg-cag export` for a model that stands alone.'
        if weights_digest(self) != digest_in(entry):
            try:
                self._is_init = False
                self.init_weights()
            except CAGError as error:
                raise CAGError(f"This checkpoint's frozen encoder is stored apart from it. {cure} {error}") from error
            if weights_digest(self) != digest_in(entry):
                raise CAGError(f"This checkpoint's frozen encoder is stored apart, and is not the config's. {cure}")
        state.update(self.state_dict(prefix=prefix))

    def merge_adapters(self) -> None:
        """Add any adapters into the weights. The outputs stay, and the state dict fits :meth:`standalone`."""

    def allow_rounding(self) -> None:
        """It is going to predict, so it may use faster kernels that round more, unless its config names some."""

    @classmethod
    def standalone(cls, settings: Settings) -> NewSettings:
        """``settings`` for an exported model, which holds all weights: they name no file and no adapters."""
        return dict(settings)

    def output_settings(self) -> Settings:
        """What decides its outputs, beside its class and its weights."""
        return {'strides': self.strides, 'out_channels': self.out_channels}

    def fingerprint(self) -> str:
        """Equal for two encoders that give the same features."""
        return digest([type(self).__name__, self.output_settings(), weights_digest(self)])

    @property
    def channels(self) -> int:
        """Of all outputs together."""
        return sum(self.out_channels)

    def encode(self, images: Tensor) -> Tensor:
        """All outputs as one map, on the grid of the first."""
        first, *others = self(images)
        return torch.cat([first, *(F.interpolate(maps, first.shape[2:], mode='bilinear') for maps in others)], dim=1)

    @torch.no_grad()
    def cached_features(self, image: Tensor, name: Hashable = None) -> Tensor:
        """:meth:`encode` for one image. It is rounded to half precision, whether or not it came from the cache."""

        def encode(pixels: Tensor) -> Tensor:
            with full_precision(pixels):
                return self.encode(pixels.float()).half().contiguous(memory_format=torch.channels_last)

        return encode(image) if self.cache is None else self.cache.get(image, encode, name)

    def joined(self, images: Tensor) -> Tensor:
        """:meth:`encode`, through the cache if it is frozen. Training crops never recur, so they are not cached."""
        if not self.frozen or self.training or torch.jit.is_tracing():
            features = self.encode(images)
        else:
            features = torch.cat([self.cached_features(image).to(images) for image in images.split(1)])
        if self._recorded is not None:
            self._recorded.append(features)
        return features

    @contextlib.contextmanager
    def recording(self) -> Iterator[list[Tensor]]:
        """Collects what :meth:`joined` gives. A forward hook would miss the features that come from the cache."""
        self._recorded = []
        try:
            yield self._recorded
        finally:
            self._recorded = None


def encoders_in(module: nn.Module) -> dict[str, Encoder]:
    """By their paths in ``module``; its own path is empty."""
    return {path: part for path, part in module.named_modules() if isinstance(part, Encoder)}


def constant_encoders(module: nn.Module) -> list[str]:
    """The paths of the encoders whose published weights never change."""
    return [path for path, encoder in encoders_in(module).items() if encoder.frozen and encoder.pretrained]


def changing_state(module: nn.Module) -> dict[str, Tensor]:
    """The state dict without those encoders, which are too large to be checked or hashed in every pass."""
    constant = tuple(f'{path}.' for path in constant_encoders(module))
    return {key: value for key, value in module.state_dict().items() if not key.startswith(constant)}


def cache_features(module: nn.Module, memory: int, store: FeatureStore | None) -> None:
    """Give each frozen encoder in ``module`` a cache in front of ``store``. They share ``memory`` bytes equally."""
    frozen = [encoder for encoder in encoders_in(module).values() if encoder.frozen]
    for encoder in frozen:
        encoder.cache = FeatureCache(memory // len(frozen), store, encoder.fingerprint())


def pretrained_parts(backbone: nn.Module) -> dict[str, nn.Module]:
    """The modules of any backbone that begin from published weights, by their paths in it."""
    init_cfg = getattr(backbone, 'init_cfg', None) or []
    if getattr(backbone, 'pretrained', None) or any(
        'checkpoint' in step for step in ([init_cfg] if isinstance(init_cfg, Mapping) else init_cfg)
    ):
        return {'': backbone}
    return {path: encoder for path, encoder in encoders_in(backbone).items() if encoder.pretrained}


def standalone_settings(settings: Any) -> Any:
    """A model's config, after :meth:`Encoder.standalone` of each part that has such a method."""
    if not isinstance(settings, Mapping):
        return settings
    inner = {key: standalone_settings(value) for key, value in settings.items()}
    kind = MODELS.get(name) if isinstance(name := inner.get('type'), str) else name
    return kind.standalone(inner) if kind is not None and hasattr(kind, 'standalone') else inner
