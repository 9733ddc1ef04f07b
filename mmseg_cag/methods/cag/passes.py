"""The two passes that open a stage. Each rank takes its share of the images, and all get the whole result.

Both take long, so both go on where a killed run has left them.
"""

import itertools
from collections.abc import Container, Iterable, Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Protocol

import numpy as np
import torch
from mmengine.dist import all_gather_object, all_reduce, get_world_size
from torch import Tensor

from ...datasets.union import SegDataset
from ...engine.passes import labels_in, visit
from ...engine.recovery.ranks import log, on_main, own_part
from ...engine.recovery.reuse import reusable
from ...equations import IGNORE, resize_labels
from ...errors import DamagedFileError
from ...records import Item, Stored
from ...storage.files import write_arrays
from ...storage.pseudo_labels import read_pseudo_labels, write_pseudo_labels
from . import equations
from .labeller import Labeller

SAVING_INTERVAL = 200  # images on each rank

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


@dataclass(frozen=True)
class Progress:
    """The totals of the anchor pass so far, in a file."""

    path: Path
    origin: Stored

    def read(self) -> Stored | None:
        return reusable(self.path, self.origin)

    def write(self, images: int, totals: Tensor) -> None:
        write_arrays(self.path, {'totals': totals.numpy()}, images=images, origin=self.origin)

    def remove(self) -> None:
        self.path.unlink(missing_ok=True)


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
    progress: Progress | None = None,
    **options: int,
) -> tuple[Tensor, Tensor]:
    """The feature sums (C, D) and the counts (C,) of Eq. 4, over the images at ``indices``.

    With ``min_pixels``, they sum each image's mean over its correctly predicted cells, as the authors' code does.
    """
    classes, channels = labeller.model.anchors.shape
    # On the CPU, since MPS has no float64.
    done, totals = 0, torch.zeros(classes, channels + 1, dtype=torch.float64, device='cpu')
    if progress is not None and (stored := on_main(progress.read)) is not None:
        done, totals = stored['images'], torch.from_numpy(stored['totals'])
        log(f'Keeping the anchor sums of {done} of {len(indices)} images.')
    observed = () if observer is None else observer.indices

    def tiles(index: int, item: Item) -> Iterator[Tile]:
        return observer.taken_from(index, item) if observer and index in observed else labelled_features(labeller, item)

    step = SAVING_INTERVAL * get_world_size()
    blocks = {start + step: indices[start : start + step][own_part()] for start in range(done, len(indices), step)}
    again = [index for index in indices[:done] if index in observed][own_part()]  # what it has seen was not saved
    order = [*again, *itertools.chain(*blocks.values())]
    with visit(dataset, order, 'Anchor pass', **options) as items:
        pairs = zip(items, order, strict=True)
        for item, index in itertools.islice(pairs, len(again)):
            list(_image_totals(tiles(index, item), min_pixels))
        for end, block in blocks.items():
            added, last = torch.zeros_like(totals), end >= len(indices)
            for item, index in itertools.islice(pairs, None if last else len(block)):
                added = sum(_image_totals(tiles(index, item), min_pixels), added)
            all_reduce(added)
            totals += added
            if progress is not None and not last:
                on_main(partial(progress.write, end, totals))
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
