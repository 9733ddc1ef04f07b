"""A look at a sample of the target before labelling, which the refiners and the report share."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from mmengine.dist import all_gather_object
from torch import Tensor

from ....datasets.union import SegDataset
from ....engine.passes import scattered, visit
from ....engine.recovery.ranks import on_main, own_part
from ....engine.running.domains import Domains
from ....equations.grid import pixel_rows
from ....equations.selection import evenly
from ....records import Stored
from .. import equations
from ..labeller import Labeller
from ..passes import labelled_features

TILES_AN_IMAGE = 9
_SCORES_AN_IMAGE, _FEATURES_AN_IMAGE = 20_000, 2_000
_BINS = 32
_VIEW_IMAGES, _VIEW_CELLS = 6, 100


@dataclass
class Survey:
    """Each measurement is taken when it is first asked for, by all ranks together."""

    labeller: Labeller
    domains: Domains
    source: SegDataset
    target: SegDataset
    images: int
    stage: int
    seed: int
    thresholds: Tensor  # (2, C): the hook's margin and probability

    def gather(self, measure: Callable[[Tensor, float], Tensor]) -> Tensor:
        """The rows that ``measure`` gives for each image or tile, in order, on the CPU of every rank.

        Beside the pixels, it is told what share of the sample they are.
        """
        labeller, indices, measured = self.labeller, evenly(len(self.target), self.images), {}
        with visit(self.target, indices[own_part()], 'Survey', **self.domains.loader_options) as items:
            for item, index in zip(items, indices[own_part()], strict=True):
                boxes = labeller.boxes(item, TILES_AN_IMAGE)
                rows = [measure(labeller.images(item, box), 1 / len(indices) / len(boxes)) for box in boxes]
                measured[index] = torch.cat(rows).cpu().numpy()
        found = {index: rows for rank in all_gather_object(measured) for index, rows in rank.items()}
        return torch.from_numpy(np.concatenate([found[index] for index in sorted(found)]))

    @cached_property
    def outputs(self) -> tuple[Tensor, Tensor]:
        """The network's (cells, D) features and (cells, C) probabilities."""

        def measure(images: Tensor, share: float) -> Tensor:
            features, logits = self.labeller.forward(images)
            kept = scattered(features[0, 0].numel(), _FEATURES_AN_IMAGE)
            return torch.cat([pixel_rows(features)[0][kept], pixel_rows(logits)[0][kept].softmax(1)], dim=1)

        rows, classes = self.gather(measure), self.labeller.model.num_classes
        return rows[:, :-classes], rows[:, -classes:]

    @cached_property
    def scores(self) -> tuple[Tensor, Tensor]:
        """Refined scores and classes, by anchor and by probability, each (2, cells)."""

        def measure(images: Tensor, share: float) -> Tensor:
            rows = torch.cat(self.labeller.decide(self.labeller.compare_images(images)))[:, 0].flatten(1).T
            return rows[scattered(len(rows), _SCORES_AN_IMAGE)]

        scores, classes = self.gather(measure).T.chunk(2)
        return scores, classes.long()

    def for_the_report(self, thresholds: Tensor) -> dict[str, np.ndarray]:
        scores, classes = self.scores
        return {
            # Before any threshold: where both labels are active they agree almost always, however the run goes.
            'agreement': (classes[0] == classes[1]).double().mean().numpy(),
            **margin_histograms(scores[0], classes[0], thresholds[0]),
            **on_main(lambda: feature_view(self.labeller, self.source, self.target)),
        }


def margin_histograms(margins: Tensor, classes: Tensor, thresholds: Tensor) -> Stored:
    """For each class, the margins of the cells nearest to it, in bins from 0 to ``margin_limit``."""
    limit = 1.05 * max(float(margins.max()), float(thresholds.max()), 1e-6)
    bins = (margins / limit * _BINS).long() + classes.long() * _BINS
    counts = torch.bincount(bins, minlength=len(thresholds) * _BINS).view(-1, _BINS)
    return {'margin_histograms': counts.numpy(), 'margin_limit': limit}


def feature_view(labeller: Labeller, source: SegDataset, target: SegDataset) -> Stored:
    """Rows of (x, y, class) for the anchors and for some cells of each domain, on the features' two main axes."""
    model, points = labeller.model, {}
    for name, dataset in (('source', source), ('target', target)):
        rows, classes = [], []
        with torch.no_grad():
            for item in map(dataset.__getitem__, evenly(len(dataset), _VIEW_IMAGES)):
                if name == 'source':
                    features, _, labels = next(labelled_features(labeller, item, 1))
                else:
                    features, _ = labeller.forward(next(labeller.tiles(item, 1))[1])
                    labels = equations.anchor_distances(features, model.anchors, model.anchor_present).argmin(1)
                kept = scattered(labels.numel(), _VIEW_CELLS)
                rows.append(pixel_rows(features)[0, kept].cpu())
                classes.append(labels.flatten()[kept].cpu())
        points[name] = (torch.cat(rows), torch.cat(classes))
    present = model.anchor_present.cpu()
    points['anchor'] = (model.anchors.cpu()[present], present.nonzero()[:, 0])
    cloud = torch.cat([rows for rows, _ in points.values()])
    centre = cloud.mean(0)
    axes = torch.linalg.svd(cloud - centre, full_matrices=False).Vh[[0, min(1, cloud.shape[1] - 1)]]
    return {
        f'{name}_points': torch.cat([(rows - centre) @ axes.T, classes[:, None]], dim=1).numpy()
        for name, (rows, classes) in points.items()
    }
