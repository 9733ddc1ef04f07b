"""Trains on a fixed set of images, so that a frozen encoder sees each once and not once for every crop."""

import math
from pathlib import Path

from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS, MODELS
from torch import Tensor

from ... import equations
from ...equations.selection import evenly
from ...errors import CAGError
from ...inference import TiledModel
from ...models.segmentor import UDASegmentor
from ...networks.detailed_encoder import DetailedEncoder
from ...networks.encoder import Encoder, cache_features, three_bands
from ...parts.appearance import ReverseContrast
from ...progress import track
from ...records import Batch, Item
from ...storage.feature_store import FeatureStore
from ..passes import covering_sample
from ..recovery.ranks import log
from ..schedule import Phase
from .batches import derive_seed
from .domains import Domains

ENCODING = 'Encoding'


def member_encoders(model: UDASegmentor) -> dict[str, Encoder]:
    """The encoder of each member whose backbone is a ``DetailedEncoder``."""
    backbones = {name: member.backbone for name, member in model.members.items()}
    return {name: backbone.encoder for name, backbone in backbones.items() if isinstance(backbone, DetailedEncoder)}


def frozen_encoders(model: UDASegmentor) -> dict[str, Encoder]:
    """Those whose features of a whole image can stand in for those of its crops."""
    return {name: encoder for name, encoder in member_encoders(model).items() if encoder.frozen}


@HOOKS.register_module()
class CachedFeaturesHook(Hook):
    """Gives each training crop its part of the features of its whole image, which also shows it more context.

    It serves each member whose backbone is a ``DetailedEncoder`` with a frozen encoder. The encoder sees the images
    without colour augmentation, which cost accuracy here; only reversed contrast is passed on. A crop is encoded by
    itself, which is several times slower, where its image is a large scene or its place in the image is not known:
    the pipeline must crop with ``RandomScaledCrop`` and move pixels no further than to flip them, and the phase's
    augmentations must not move or mix them.

    Args:
        source_views: Those members train on this many source images, chosen to show every class. The other members
            get crops of their own, from all source images.
        target_images: Training and labelling use this many target images.
        memory: The most that the features may take in each process, in MiB. Those of an image take about 2.
        disk: The same on disk, where a resumed run, ``predict``, ``score`` and ``ask`` find them. 0 writes none.
        folder: Where on disk; by default ``features`` in the work dir. Runs on the same images may share one.
    """

    priority = 'VERY_HIGH'

    def __init__(
        self,
        source_views: int = 64,
        target_images: int = 48,
        memory: float = 1024,
        disk: float = 1024,
        folder: str | None = None,
    ) -> None:
        if not all(isinstance(count, int) and count >= 1 for count in (source_views, target_images)):
            raise CAGError('default_hooks.views needs whole numbers of 1 or more as source_views and target_images.')
        self.source_views, self.target_images = source_views, target_images
        self.memory, self.disk, self.folder = memory, disk, folder
        self.cached_bytes = 0  # in memory, as training ended
        self._shapes: dict[tuple[str, int], tuple[int, ...]] = {}
        self._encoders: dict[str, Encoder] = {}
        self._all_sources: list[int] = []  # but those that are held out

    def choose_images(self, runner: Runner) -> None:
        domains = runner.train_loop.domains
        if frozen_encoders(runner.train_loop.model):
            self._all_sources = domains.source_pool or list(range(len(domains.source)))
            source = covering_sample(domains.training_pixels, self.source_views)
            target = self._choose_target(domains)
            domains.source_pool = domains.assign('source', 'training', lambda: source, self.source_views)
            log(f'The frozen encoder sees {len(source)} source and {len(target)} target images, once each.')

    def _choose_target(self, domains: Domains) -> list[int]:
        count = domains.affordable(self.target_images)
        target = sorted({*evenly(len(domains.target), count), *domains.target.known})
        domains.target_pool = domains.assign('target', 'training', lambda: target, count)
        return target

    def after_rescale(self, runner: Runner) -> None:
        if frozen_encoders(runner.train_loop.model):
            self._choose_target(runner.train_loop.domains)
            self._shapes = {image: shape for image, shape in self._shapes.items() if image[0] == 'source'}

    def before_train(self, runner: Runner) -> None:
        self._model: UDASegmentor = runner.train_loop.model
        self._domains: Domains = runner.train_loop.domains
        self._seed, self._encoders = runner.seed, frozen_encoders(self._model)
        self.choose_images(runner)
        if self._encoders:
            folder = runner.files.features if self.folder is None else Path(self.folder).expanduser()
            cache_features(self._model, int(self.memory * 2**20), FeatureStore(folder, int(self.disk * 2**20)))

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        parts = [MODELS.build(dict(part)) for part in phase.objective.augment.values()]
        self._reversed = max((part.probability for part in parts if isinstance(part, ReverseContrast)), default=0)
        self._usable = bool(self._encoders) and self._domains.crops_have_places
        self._usable = self._usable and all(getattr(part, 'keeps_places', False) for part in parts)
        domains, trained = self._domains, list(self._model.members)[phase.objective.partner_only :]
        wider = self._usable and set(trained) - set(self._encoders) and len(self._all_sources) > domains.pool_sizes[0]
        domains.uncached_pool = self._all_sources if wider else None
        if self._encoders and not self._usable:
            log(f'{phase.name}: the pipeline or an augmentation moves pixels, so each crop is encoded by itself.')
        elif self._usable and runner.world_size == 1:
            self._encode_ahead(phase.objective.trains_on_target)  # until then the target's scale may change

    def _encode_ahead(self, with_target: bool) -> None:
        """So that the time shows as a pass, and not as slow first steps. Several ranks each encode what they meet."""
        images = [('source', index) for index in self._domains.source_pool or ()]
        images += [('target', index) for index in self._domains.target_pool or () if with_target]
        images = [image for image in images if image not in self._shapes]
        for image in track(images, len(images), ENCODING, log) if images else ():
            self._features(*image)

    def before_train_iter(self, runner: Runner, batch_idx: int, data_batch: Batch | None = None) -> None:
        """Puts on each sample, by member, its image's features and the crop's corners in them."""
        assert data_batch is not None
        for sample in data_batch['data_samples'] if self._usable else ():
            if 'crop_corners' in sample and 'uncached' not in sample:
                image = sample.get('domain', 'source'), sample.image_index
                features = self._features(*image)
                bands, *size = self._shapes[image]
                stride = self._model.stride(bands)
                corners = sample.crop_corners * size / [-(-side // stride) * stride for side in size]
                sample.cached_features = {name: (maps, corners * maps.shape[-2:]) for name, maps in features.items()}

    def after_train(self, runner: Runner) -> None:
        self.cached_bytes = sum(encoder.cache.used for encoder in self._encoders.values() if encoder.cache)
        for encoder in self._encoders.values():
            encoder.cache = None

    def pass_sizes(self, domains: Domains) -> dict[str, int]:
        return {ENCODING: sum(domains.pool_sizes)}

    def _item(self, domain: str, index: int) -> Item:
        return (self._domains.whole_source if domain == 'source' else self._domains.whole_target)[index]

    def _features(self, domain: str, index: int) -> dict[str, Tensor]:
        """By member; empty for a scene that is too large to be encoded whole."""
        image, model = (domain, index), self._model
        if image not in self._shapes:
            self._shapes[image] = tuple(self._item(*image)['inputs'].shape)
        bands, *size = self._shapes[image]
        if math.prod(size) > model.whole_pixels:
            return {}
        reverse = domain == 'source' and derive_seed(self._seed, index) / 2**32 < self._reversed
        found = {}
        for name, encoder in self._encoders.items():
            assert encoder.cache is not None
            if (features := encoder.cache.named((*image, *size, reverse))) is None:
                pixels = TiledModel(model).images(self._item(*image))
                if reverse:
                    mean, std = model.input_scaling()
                    pixels = (255 - 2 * mean) / std - pixels
                pixels = model.member_input(name, equations.pad_to(pixels, model.stride(bands)))
                features = encoder.cached_features(three_bands(pixels), (*image, *size, reverse))
            found[name] = features
        return found
