"""Judge one predicted image: the score to expect of it, and whether it is like anything seen in training."""

import contextlib
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
import torch.nn.functional as F
from torch import Tensor

from ...errors import DamagedFileError
from ...models import CAGSegmentor, PairedSegmentor
from ...models.labeller import Labeller
from ...networks.feature_cache import FeatureCache
from ...records import Item
from ...storage.checkpoints import weights_digest
from ...storage.work_dir import WorkDir
from .estimate import expect, image_signs
from .evidence import Beliefs, Evidence, read_evidence, witnesses_in
from .glance import FINAL, WITNESSES, catching_features, distance_from, grid_for, member_logits, on_grid

_TILES = 4
_STRANGE = 1.15  # times the distance of the furthest image that was seen
_CACHE_BYTES = 2**27


@dataclass(frozen=True)
class Review:
    expected_miou: float
    unfamiliar: bool | None  # None where the run has left nothing to compare with
    basis: str


def joined(reviews: Sequence[Review]) -> Review:
    """Of a volume's slices, or a video's frames."""
    strange = None if reviews[0].unfamiliar is None else 2 * sum(bool(own.unfamiliar) for own in reviews) > len(reviews)
    return Review(float(np.mean([own.expected_miou for own in reviews])), strange, reviews[0].basis)


@dataclass
class Watch:
    """One image, while it is predicted."""

    reviewer: 'Reviewer'
    item: Item
    cells: list[Tensor]
    signs: list[tuple[float, int]] = field(default_factory=list)

    def add(self, logits: Tensor, pixels: int) -> None:
        """A piece of the prediction. Without witnesses, the model's own confidence is all that there is."""
        if self.reviewer.witness is None:
            small = F.interpolate(logits[None].float(), grid_for(len(logits)), mode='bilinear').cpu()
            self.signs.append((float(image_signs(Beliefs({FINAL: small / self.reviewer.temperature}))[0]), pixels))

    @torch.no_grad()
    def review(self) -> Review:
        reviewer, cells = self.reviewer, torch.cat(self.cells)
        for _, images in Labeller(reviewer.model).tiles(self.item, _TILES) if reviewer.witness else ():
            self.signs.append((reviewer.witnessed_sign(images), images[0, 0].numel()))
        sign = float(np.average([own for own, _ in self.signs], weights=[pixels for _, pixels in self.signs]))
        basis = 'two networks' if reviewer.witness else 'own confidence'
        basis += ', which runs high' * (reviewer.offset is None)
        return Review(float(np.clip(sign + (reviewer.offset or 0), 0, 100)), reviewer.is_unfamiliar(cells), basis)


@dataclass
class Reviewer:
    """A model with a partner is judged by the pair as it was before the stages. Any other is judged by itself, so
    that a model that was chosen for its speed stays fast."""

    model: CAGSegmentor
    evidence: Evidence | None = None
    witnesses: Evidence | None = None
    load_witness: Callable[[], CAGSegmentor] | None = None

    @classmethod
    def beside(cls, model: CAGSegmentor, checkpoint: Path, load: Callable[[Path], CAGSegmentor]) -> 'Reviewer':
        files = WorkDir(checkpoint.parent.parent)
        try:
            evidence = read_evidence(files, checkpoint.parent.name)
        except DamagedFileError:
            return cls(model)
        if evidence.weights != weights_digest(model, model.predicting_keys()):
            return cls(model)
        witnesses = witnesses_in(files)
        path = files.model(witnesses.phase) if witnesses and isinstance(model, PairedSegmentor) else None
        return cls(model, evidence, witnesses, (lambda: load(path)) if path and path.exists() else None)

    @property
    def temperature(self) -> float:
        return self.evidence.temperatures.get(FINAL, 1) if self.evidence else 1

    @cached_property
    def witness(self) -> CAGSegmentor | None:
        if self.load_witness is None:
            return None
        witness = self.load_witness().to(self.model.anchors.device)
        witness.use_fast_paths()
        if (encoder := self.model.frozen_encoder) is not None:
            witness.members['partner'].backbone.encoder = encoder
        return witness

    @cached_property
    def offset(self) -> float | None:
        """What brings the images' signs to the level of the run's expected score."""
        if self.evidence is None or (overall := expect(self.evidence, self.witnesses).overall) is None:
            return None
        beliefs = self.evidence.beliefs(self.witnesses if self.witness else None)
        return overall.value - float(image_signs(beliefs).mean())

    def witnessed_sign(self, images: Tensor) -> float:
        assert self.witness is not None
        assert self.witnesses is not None
        grid, theirs = grid_for(self.model.num_classes), member_logits(self.witness, images)
        logits = {who: theirs[who] / self.witnesses.temperatures.get(who, 1) for who in WITNESSES}
        logits[FINAL] = member_logits(self.model, images)[FINAL] / self.temperature
        small = {who: on_grid(own, grid)[None] for who, own in logits.items()}
        return float(image_signs(Beliefs(small, self.witnesses.trust))[0])

    def is_unfamiliar(self, cells: Tensor) -> bool | None:
        if self.evidence is None or not len(self.evidence.distances):
            return None
        return distance_from(self.evidence.anchors, cells) > _STRANGE * float(self.evidence.distances.max())

    @torch.no_grad()
    def glance(self, item: Item) -> tuple[Review, Tensor]:
        """The review of an image that is not being predicted, and (cells, D) of its features."""
        labeller = Labeller(self.model)
        with self.watching(item) as watch, self.model.speaking():
            for _, images in labeller.tiles(item, _TILES):
                watch.add(labeller.logits(images)[0], images[0, 0].numel())
            cells = torch.cat(watch.cells)
            return watch.review(), cells

    @contextlib.contextmanager
    def watching(self, item: Item) -> Iterator[Watch]:
        """A frozen encoder sees the image once, for the prediction and the witnesses alike."""
        encoder = self.model.frozen_encoder
        with catching_features(self.model) as cells:
            try:
                if encoder is not None:
                    encoder.cache = FeatureCache(_CACHE_BYTES)
                yield Watch(self, item, cells)
            finally:
                if encoder is not None:
                    encoder.cache = None
