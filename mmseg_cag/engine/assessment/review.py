"""Judge one predicted image: the score to expect of it, and whether it is like anything seen in training."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path

import numpy as np
import torch
from torch import Tensor

from ...errors import DamagedFileError
from ...models import CAGSegmentor
from ...models.labeller import Labeller
from ...records import Item
from ...storage.checkpoints import weights_digest
from ...storage.work_dir import WorkDir
from .confidence import Confidence, image_scores
from .estimate import expect
from .evidence import Evidence, read_evidence, witnesses_in
from .glance import FINAL, catching_features, distance_from, grid_for, on_grid

_TILES = 4
_STRANGE = 1.15  # times the distance of the furthest image that was seen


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
    cells: list[Tensor]
    pieces: list[Confidence] = field(default_factory=list)

    def add(self, logits: Tensor, labels: np.ndarray) -> None:
        small = on_grid(logits.float(), grid_for(len(logits))).cpu()
        self.pieces.append(Confidence.of(small / self.reviewer.temperature, labels))

    def review(self) -> Review:
        offset, score = self.reviewer.offset, sum(self.pieces[1:], self.pieces[0]).miou
        basis = 'own confidence, which runs high' if offset is None else 'own confidence and the expected score'
        unfamiliar = self.reviewer.is_unfamiliar(torch.cat(self.cells))
        return Review(float(np.clip(score + (offset or 0), 0, 100)), unfamiliar, basis)


@dataclass
class Reviewer:
    model: CAGSegmentor
    evidence: Evidence | None = None
    witnesses: Evidence | None = None

    @classmethod
    def beside(cls, model: CAGSegmentor, checkpoint: Path) -> 'Reviewer':
        files = WorkDir(checkpoint.parent.parent)
        try:
            evidence = read_evidence(files, checkpoint.parent.name)
        except DamagedFileError:
            return cls(model)
        if evidence.weights != weights_digest(model, model.predicting_keys()):
            return cls(model)
        return cls(model, evidence, witnesses_in(files))

    @property
    def temperature(self) -> float:
        return self.evidence.temperatures.get(FINAL, 1) if self.evidence else 1

    @cached_property
    def offset(self) -> float | None:
        """What brings the images' scores to the level of the run's expected score."""
        if self.evidence is None or (overall := expect(self.evidence, self.witnesses).overall) is None:
            return None
        return overall.value - float(image_scores(self.evidence).mean())

    def is_unfamiliar(self, cells: Tensor) -> bool | None:
        if self.evidence is None or not len(self.evidence.distances):
            return None
        return distance_from(self.evidence.anchors, cells) > _STRANGE * float(self.evidence.distances.max())

    @torch.no_grad()
    def glance(self, item: Item) -> tuple[Review, Tensor]:
        """The review of an image that is not being predicted, and (cells, D) of its features."""
        labeller = Labeller(self.model)
        with self.watching() as watch, self.model.speaking():
            for _, images in labeller.tiles(item, _TILES):
                logits = labeller.logits(images)[0]
                watch.add(logits, logits.max(0)[1].byte().cpu().numpy())
            return watch.review(), torch.cat(watch.cells)

    @contextlib.contextmanager
    def watching(self) -> Iterator[Watch]:
        with catching_features(self.model) as cells:
            yield Watch(self, cells)
