"""Trains on a fixed set of views, so that a frozen encoder sees each once and not once for every crop."""

import functools
from collections.abc import Sequence
from typing import TYPE_CHECKING

import numpy as np
import torch
from mmengine.hooks import Hook
from mmengine.runner import Runner
from mmseg.registry import HOOKS, MODELS
from mmseg.structures import SegDataSample
from torch import Tensor

from ... import equations
from ...equations.windows import Box
from ...errors import CAGError
from ...models.batch import DomainBatch
from ...models.labeller import Labeller
from ...models.pair import PairedSegmentor
from ...networks.detailed_dino import CONTEXT_STRIDE, DetailedDINOv2, KeptCells
from ...networks.feature_cache import FeatureCache
from ...parts.augment import DomainPart
from ..labelling.passes import covering_sample, evenly
from ..recovery.ranks import log
from ..schedule import Phase
from .batches import derive_seed

if TYPE_CHECKING:
    from .loop import CAGTrainLoop

_REGION, _REGION_STEP = 1024, 512  # of a large scene; a crop of up to their difference lies within one region


@HOOKS.register_module()
class KeptViewsHook(Hook):
    """Gives each training crop its part of the features of its whole image, which also shows it more context.

    It serves a partner with a frozen ``DetailedDINOv2``. A crop is encoded by itself, which is several times slower,
    where its place in its image is not known: the pipeline must crop with ``RandomScaledCrop`` and move pixels no
    further than to flip them, and the phase's augmentations must not move or mix them.

    Args:
        source_views: Training uses this many source images, chosen to show every class. With fewer images, each has
            several views. A view's looks are changed once, by the first phase's augmentations.
        target_images: Training and labelling use this many target images.
        plain_images: The first view of this many source images stays as it is, so that the anchor pass shares it.
        memory: The most that the features may take in each process, in MiB. Those of a view take about 2.
    """

    priority = 'VERY_HIGH'

    def __init__(
        self, source_views: int = 64, target_images: int = 48, plain_images: int = 20, memory: float = 1024
    ) -> None:
        if not all(isinstance(own, int) and own >= 1 for own in (source_views, target_images, plain_images)):
            raise CAGError('KeptViewsHook needs whole numbers of 1 or more as source_views and both *_images.')
        self.source_views, self.target_images, self.plain_images = source_views, target_images, plain_images
        self._cache = FeatureCache(int(memory * 2**20))

    def before_train(self, runner: Runner) -> None:
        self._loop: CAGTrainLoop = runner.train_loop
        domains, model = self._loop.domains, self._loop.model
        backbone = model.partner.backbone if isinstance(model, PairedSegmentor) else None
        frozen = isinstance(backbone, DetailedDINOv2) and not backbone.encoder.adapter_rank
        self._encoder = backbone.encoder if frozen else None  # type: ignore[union-attr]
        if self._encoder is None:
            return
        self._encoder.cache = self._cache
        domains.source_pool = covering_sample(domains.training_pixels, self.source_views)
        domains.target_pool = sorted({*evenly(len(domains.target), self.target_images), *domains.target.known})
        self._views = max(self.source_views // len(domains.source_pool), 1)
        self._plain = set(covering_sample(domains.training_pixels, self.plain_images))
        parts = [MODELS.build(dict(part)) for part in self._loop.phases[0].objective.augment.values()]
        self._looks = sorted((part for part in parts if isinstance(part, DomainPart)), key=lambda part: part.order)  # type: ignore[attr-defined]
        log(
            f'The encoder keeps {self._views} view{"s" * (self._views > 1)} of {len(domains.source_pool)} source '
            f'images, and {len(domains.target_pool)} target images.'
        )

    def before_phase(self, runner: Runner, phase: Phase) -> None:
        parts = [MODELS.build(dict(part)) for part in phase.objective.augment.values()]
        usable = self._encoder is not None and self._loop.domains.crops_have_places
        usable = usable and all(getattr(part, 'keeps_places', False) for part in parts)
        # A closure, so that a copy of the model does not copy the run.
        self._loop.model.kept_cells = (lambda samples, size: self._lookup(samples, size)) if usable else None
        if self._encoder is not None and not usable:
            log(f'{phase.name}: the pipeline or an augmentation moves pixels, so each crop is encoded by itself.')

    def after_train(self, runner: Runner) -> None:
        self._loop.model.kept_cells = None
        if self._encoder is not None:
            self._encoder.cache = None

    def _lookup(self, samples: Sequence[SegDataSample], size: Sequence[int]) -> list[KeptCells] | None:
        if not all('crop_corners' in sample for sample in samples):
            return None
        return [self._cells(sample, size) for sample in samples]

    @functools.cache  # noqa: B019  (the hook lives as long as the run)
    def _size(self, domain: str, index: int) -> tuple[int, int]:
        return tuple(self._item(domain, index)['inputs'].shape[-2:])

    def _item(self, domain: str, index: int) -> dict:
        domains = self._loop.domains
        return (domains.whole_source if domain == 'source' else domains.whole_target)[index]

    def _cells(self, sample: SegDataSample, size: Sequence[int]) -> KeptCells:
        domain, index, model = sample.get('domain', 'source'), sample.image_index, self._loop.model
        whole = self._size(domain, index)
        corners = sample.crop_corners * whole
        box = _region(corners, whole) if model.windows(whole) else (slice(0, whole[0]), slice(0, whole[1]))
        view = int(torch.randint(self._views, ())) if domain == 'source' else 0
        name = (domain, index, view, *(end for span in box for end in (span.start, span.stop)))
        features = self._cache.named(name)
        if features is None:
            features = self._encoded(name, box)
        stride = model.stride(self._bands)
        padded = [-(-(span.stop - span.start) // stride) * stride for span in box]
        corners = (corners - [span.start for span in box]) / padded * features.shape[-2:]
        return cells_under(features, corners, sample.img_shape, size)

    def _encoded(self, name: tuple, box: Box) -> Tensor:
        domain, index, view = name[:3]
        model = self._loop.model
        assert isinstance(model, PairedSegmentor)
        assert self._encoder is not None
        image = Labeller(model).images(self._item(domain, index), box)
        self._bands = image.shape[1]
        if domain == 'source' and (view or index not in self._plain):
            valid = torch.ones_like(image[:, 0], dtype=torch.bool)
            batch = DomainBatch(image, valid.long(), image[:0], valid[:0].long(), valid, valid[:0])
            with torch.random.fork_rng([image.device] * image.is_cuda):
                torch.manual_seed(derive_seed(self._loop.runner.seed, index, view))
                image = model.augmented(batch, self._looks).source
        return self._encoder.kept_features(model.for_partner(equations.pad_to(image, model.stride(self._bands))), name)


def _region(corners: np.ndarray, whole: Sequence[int]) -> Box:
    spans = []
    for low, high, side in zip(corners.min((0, 1)), corners.max((0, 1)), whole, strict=True):
        start = int(low // _REGION_STEP) * _REGION_STEP
        length = max(_REGION, int(-((start - high) // _REGION_STEP)) * _REGION_STEP)
        spans.append(slice(start, min(start + length, side)))
    return spans[0], spans[1]


def cells_under(features: Tensor, corners: np.ndarray, crop: Sequence[int], padded: Sequence[int]) -> KeptCells:
    """``corners[row, column]`` is the (y, x) in ``features`` of each corner of a ``crop``, which is then ``padded``."""
    down, across = (
        (np.arange(count := -(-whole // CONTEXT_STRIDE)) + 0.5) * whole / count / side
        for whole, side in zip(padded, crop, strict=True)
    )
    origin = corners[0, 0]
    places = origin + down[:, None, None] * (corners[1, 0] - origin) + across[:, None] * (corners[0, 1] - origin)
    last = np.array(features.shape[-2:]) - 1
    low, high = (np.clip(np.floor(end - 0.5), 0, last).astype(int) for end in (places.min((0, 1)), places.max((0, 1))))
    high = np.minimum(high + 1, last) + 1
    grid = (2 * (places - low) / (high - low) - 1)[None, ..., ::-1]
    return KeptCells(features[..., low[0] : high[0], low[1] : high[1]], torch.from_numpy(grid.astype(np.float32)))
