"""The two passes that open a stage. Each rank takes its share of the images, and all get the whole result.

Both take long, so both go on where a killed run has left them.
"""

from collections.abc import Container, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from mmengine.dist import all_gather_object
from torch import Tensor

from ...datasets.union import SegDataset
from ...engine.passes import SavedSum, labels_in, sum_over_images, visit
from ...engine.recovery.ranks import log, own_part
from ...equations import IGNORE, resize_labels
from ...errors import DamagedFileError
from ...records import Item
from ...storage.pseudo_labels import read_pseudo_labels, write_pseudo_labels
from . import equations
from .labeller import Labeller

Tile = tuple[Tensor, Tensor, Tensor]  # features, logits and labels, on one grid


def labelled_features(labeller: Labeller, item: Item, most: int | None = None) -> Iterator[Tile]:
    """For a source item, or for each of its tiles if it is too large for the network."""
    for box, images in labeller.tiles(item, most):
        features, logits = labeller.forward(images)
        yield features, logits, resize_labels(labels_in(item, box), features.shape[-2:]).to(features.device)


def _image_totals(tiles: Iterable[Tile], min_pixels: int | None) -> Iterator[Tensor]:
    """Each tile's part of Eq. 4, (C, D + 1): a class's sum of features, and what that is to be divided by."""
    for features, logits, labels in tiles:
        if min_pixels is None:
            sums, counts = equations.class_sums(features, labels, logits.shape[1])
        else:
            correct = labels.masked_fill(logits.argmax(1) != labels, IGNORE)
            sums, counts = equations.class_sums(features, correct, logits.shape[1])
            sums, counts = equations.image_mean_sums(sums, counts, min_pixels)
        del features  # or they would stay in memory through the next tile's forward pass
        yield torch.cat([sums[0], counts[0, :, None]], dim=1).cpu()


class Observer(Protocol):
    """Wants to see the tiles of some of the images."""

    @property
    def indices(self) -> Container[int]: ...

    def taken_from(self, index: int, item: Item) -> Iterator[Tile]: ...


def anchor_pass(
    labeller: Labeller,
    dataset: SegDataset,
    indices: Sequence[int],
    min_pixels: int | None = None,
    observer: Observer | None = None,
    progress: SavedSum | None = None,
    **options: int,
) -> tuple[Tensor, Tensor]:
    """The feature sums (C, D) and the counts (C,) of Eq. 4, over the images at ``indices``.

    With ``min_pixels``, they sum each image's mean over its correctly predicted cells, as the authors' code does.
    """
    observed = () if observer is None else observer.indices

    def totals_of(index: int, item: Item) -> Iterator[Tensor]:
        if observer is not None and index in observed:
            return _image_totals(observer.taken_from(index, item), min_pixels)
        return _image_totals(labelled_features(labeller, item), min_pixels)

    classes, channels = labeller.model.anchors.shape
    shape = (classes, channels + 1)
    totals = sum_over_images(dataset, indices, 'Anchor pass', totals_of, shape, progress, observed, **options)
    return totals[:, :-1], totals[:, -1].long()


def label_pass(
    labeller: Labeller,
    dataset: SegDataset,
    paths: Sequence[Path],
    thresholds: Tensor,
    origin: str,
    indices: Sequence[int] | None = None,
    **options: int,
) -> np.ndarray:
    """See that ``paths[i]`` holds the labels of image ``i``, or of ``indices`` only. Files by ``origin`` are kept.

    Returns the cells counted by (anchor label, probability label), with "ignore" as the last row and column.
    """
    side = thresholds.shape[1] + 1
    pairs = np.zeros(side * side, np.int64)

    def count(labels: np.ndarray) -> None:
        for band in np.array_split(labels, labels.size // 2**22 + 1, axis=1):  # bincount widens to 64 bits
            anchor, probability = np.minimum(band, side - 1).astype(np.uint16)
            pairs[:] += np.bincount((anchor * side + probability).ravel(), minlength=len(pairs))

    def store(index: int, labels: Tensor) -> None:
        maps = labels.cpu().numpy()
        write_pseudo_labels(paths[index], maps, origin)
        count(maps)

    assigned, missing = (indices or range(len(paths)))[own_part()], []
    for index in assigned:
        try:
            count(read_pseudo_labels(paths[index], origin))
        except DamagedFileError:
            missing.append(index)
    if len(missing) < len(assigned):
        log(f'Keeping the stored pseudo-labels of {len(assigned) - len(missing)} of {len(assigned)} images.')
    writing: Future[None] | None = None
    with visit(dataset, missing, 'Labelling pass', **options) as items, ThreadPoolExecutor(1) as writer:
        for item, index in zip(items, missing, strict=True):
            labels = labeller.label_item(item, thresholds)
            if writing is not None:
                writing.result()
            writing = writer.submit(store, index, labels)
    if writing is not None:
        writing.result()
    return np.sum(all_gather_object(pairs), axis=0).reshape(side, side)
