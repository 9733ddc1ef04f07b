"""The passes that open a stage. Each rank takes its share of the images, and all get the whole result."""

import contextlib
from collections.abc import Iterator, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from pathlib import Path
from typing import Any, cast

import numpy as np
import torch
from mmengine.dist import all_gather_object, all_reduce
from torch import Tensor
from torch.utils.data import Dataset, Subset

from ... import equations
from ...datasets.union import SegDataset
from ...equations.grid import pixel_rows
from ...equations.selection import evenly as evenly
from ...equations.windows import Box
from ...errors import DamagedFileError
from ...models.labeller import Labeller
from ...progress import track
from ...records import Item
from ...storage.pseudo_labels import read_pseudo_labels, write_pseudo_labels
from ..recovery.loading import load
from ..recovery.ranks import log, own_part

TILES_AN_IMAGE, _CELLS_AN_IMAGE = 9, 200


@contextlib.contextmanager
def visit(dataset: SegDataset, indices: Sequence[int], title: str, **options: Any) -> Iterator[Iterator[Item]]:
    """The items at ``indices``, with progress and without gradients."""
    with torch.no_grad(), load(dataset, indices, **options) as items:
        yield track(items, len(indices), title, log)


def subset(dataset: SegDataset, indices: Sequence[int] | None) -> SegDataset:
    return dataset if indices is None else cast(SegDataset, Subset(cast(Dataset, dataset), indices))


def scattered(count: int, wanted: int) -> Tensor:
    """A fixed scatter of indices. A regular stride could line up with the image's width."""
    return torch.randperm(count, generator=torch.Generator().manual_seed(0))[:wanted]


def covering_sample(pixels: np.ndarray, size: int) -> list[int]:
    """``size`` images, or one a class if that is more, chosen in turns by the classes from the rarest on."""
    random, columns = np.random.default_rng(0), [column for column in pixels.T if column.any()]
    showing = sorted((random.permutation(np.flatnonzero(column)).tolist() for column in columns), key=len)
    chosen: dict[int, None] = {}
    for turn in range(len(pixels)):
        for images in showing:
            if turn and len(chosen) >= size:
                return sorted(chosen)
            chosen.update(dict.fromkeys(images[turn : turn + 1]))
    return sorted(chosen)


def part_under(maps: Tensor, box: Box, size: Sequence[int]) -> Tensor:
    """What lies under a box of an image of ``size``, in ``maps`` that cover that image on another grid."""
    rows, columns = (
        slice(span.start * full // side, -(-span.stop * full // side))
        for span, full, side in zip(box, maps.shape[-2:], size, strict=True)
    )
    return maps[..., rows, columns]


def labels_in(item: Item, box: Box) -> Tensor:
    """(1, h, w): a source item's labels under a box of its image. They are at the file's size, which may be another."""
    return part_under(item['data_samples'].gt_sem_seg.data, box, item['inputs'].shape[-2:])


def labelled_features(
    labeller: Labeller, item: Item, most: int | None = None
) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
    """Features, logits and labels on one grid, for a source item or for each of its tiles."""
    for box, images in labeller.tiles(item, most):
        features, logits = labeller.forward(images)
        yield features, logits, equations.resize_labels(labels_in(item, box), features.shape[-2:]).to(features.device)


class CellSample:
    """Some cells of each class, from each of the source images at ``indices``."""

    def __init__(self, labeller: Labeller, indices: Sequence[int]) -> None:
        self.labeller, self.indices = labeller, set(indices)
        self._cells: dict[int, list[np.ndarray]] = {}

    def taken_from(self, index: int, item: Item, most: int | None = None) -> Iterator[tuple[Tensor, Tensor, Tensor]]:
        """Passes on all that :func:`labelled_features` gives, and keeps its share."""
        labeller, random = self.labeller, np.random.default_rng(index)
        wanted = labeller.boxes(item, TILES_AN_IMAGE)
        rows: list[list[np.ndarray]] = [[] for _ in range(labeller.model.num_classes)]
        tiles = zip(labeller.boxes(item, most), labelled_features(labeller, item, most), strict=True)
        for box, (features, logits, labels) in tiles:
            if box in wanted:
                cells, classes = pixel_rows(features)[0], labels.flatten().cpu().numpy()
                for label, found in enumerate(rows):
                    places = random.permutation(np.flatnonzero(classes == label))[:_CELLS_AN_IMAGE]
                    found.append(cells[torch.from_numpy(places).to(cells.device)].cpu().numpy())
            yield features, logits, labels
        self._cells[index] = [np.concatenate(found) for found in rows]

    def modes(self, count: int) -> Tensor:
        """``count`` anchors for each class, (C, count, D), from what all ranks have kept."""
        anchors = self.labeller.model.anchors.cpu()
        gathered = {index: rows for rank in all_gather_object(self._cells) for index, rows in rank.items()}
        modes = torch.zeros(len(anchors), count, anchors.shape[1])
        for label, anchor in enumerate(anchors):
            sample = torch.from_numpy(np.concatenate([gathered[index][label] for index in sorted(gathered)]))
            # The sample may have missed a class that has an anchor.
            modes[label] = equations.class_modes(sample, count) if len(sample) else anchor
        return modes


def anchor_pass(
    labeller: Labeller,
    dataset: SegDataset,
    indices: Sequence[int],
    image_min_pixels: int | None = None,
    sample: CellSample | None = None,
    **options: int,
) -> tuple[Tensor, Tensor]:
    """Feature sums (C, D) and their counts (C,). A ``sample`` is filled on the way.

    With ``image_min_pixels``, they sum each image's mean over its correctly predicted cells, as the release does.
    """
    num_classes, channels = labeller.model.anchors.shape
    # On the CPU, since MPS has no float64.
    totals = torch.zeros(num_classes, channels + 1, dtype=torch.float64, device='cpu')
    with visit(dataset, indices[own_part()], 'Anchor pass', **options) as items:
        for item, index in zip(items, indices[own_part()], strict=True):
            sampled = sample.taken_from(index, item) if sample and index in sample.indices else None
            for features, logits, labels in sampled or labelled_features(labeller, item):
                if image_min_pixels is None:
                    sums, counts = equations.class_sums(features, labels, num_classes)
                else:
                    labels = labels.masked_fill(logits.argmax(1) != labels, equations.IGNORE)
                    sums, counts = equations.image_mean_sums(
                        *equations.class_sums(features, labels, num_classes), image_min_pixels
                    )
                totals += torch.cat([sums[0], counts[0, :, None]], dim=1).cpu()
                del features  # or they would stay in memory through the next image's forward pass
    all_reduce(totals)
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
