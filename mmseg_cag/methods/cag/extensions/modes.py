"""Several anchors a class, by k-means on a sample of the source's cells."""

from collections.abc import Iterator, Sequence

import numpy as np
import torch
from mmengine.dist import all_gather_object
from torch import Tensor

from ....equations.centres import class_modes
from ....equations.grid import pixel_rows
from ....records import Item
from ..labeller import Labeller
from ..passes import labelled_features
from .survey import TILES_AN_IMAGE

_CELLS_AN_IMAGE = 200


class CellSample:
    """Some cells of each class, from each of the source images at ``indices``, for ``count`` anchors a class."""

    def __init__(self, labeller: Labeller, indices: Sequence[int], count: int) -> None:
        self.labeller, self.indices, self.count = labeller, set(indices), count
        self._cells: dict[int, list[np.ndarray]] = {}

    def taken_from(self, index: int, item: Item) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Passes on all that :func:`labelled_features` gives, and keeps its share."""
        labeller, random = self.labeller, np.random.default_rng(index)
        wanted = labeller.boxes(item, TILES_AN_IMAGE)
        rows: list[list[np.ndarray]] = [[] for _ in range(labeller.model.num_classes)]
        for box, (features, logits, labels) in zip(
            labeller.boxes(item), labelled_features(labeller, item), strict=True
        ):
            if box in wanted:
                cells, classes = pixel_rows(features)[0], labels.flatten().cpu().numpy()
                for label, found in enumerate(rows):
                    places = random.permutation(np.flatnonzero(classes == label))[:_CELLS_AN_IMAGE]
                    found.append(cells[torch.from_numpy(places).to(cells.device)].cpu().numpy())
            yield features, logits, labels
        self._cells[index] = [np.concatenate(found) for found in rows]

    def modes(self, anchors: Tensor) -> Tensor:
        """(C, count, D), from what all ranks have kept."""
        gathered = {index: rows for rank in all_gather_object(self._cells) for index, rows in rank.items()}
        modes = torch.zeros(len(anchors), self.count, anchors.shape[1])
        for label, anchor in enumerate(anchors):
            sample = torch.from_numpy(np.concatenate([gathered[index][label] for index in sorted(gathered)]))
            # The sample may have missed a class that has an anchor.
            modes[label] = class_modes(sample, self.count) if len(sample) else anchor
        return modes
