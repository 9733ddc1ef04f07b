"""What a pass over whole images needs: a sample of them, their loading, and their labels."""

import contextlib
from collections.abc import Iterator, Sequence
from typing import Any, cast

import numpy as np
import torch
from torch import Tensor
from torch.utils.data import Dataset, Subset

from ..datasets.union import SegDataset
from ..equations.windows import Box
from ..progress import track
from ..records import Item
from .recovery.loading import load
from .recovery.ranks import log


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
