"""Loading in worker processes that can be stopped cleanly and that pass on user errors as they are."""

import contextlib
import signal
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

from torch.utils.data import DataLoader, Dataset

from ...errors import CAGError
from ...records import Batch
from .forking import worker_options


class _ErrorsAsItems(Dataset):
    """torch would wrap a worker's error in its traceback."""

    def __init__(self, dataset: Any) -> None:
        self.dataset = dataset

    def __getitem__(self, index: int) -> Any:
        try:
            return self.dataset[index]
        except CAGError as error:
            return error


def _unchanged(item: Any) -> Any:
    return item


@dataclass
class _Pinnable:
    """A batch. torch would pin its images, but not the labels inside its samples."""

    batch: Batch

    def pin_memory(self) -> Batch:
        for sample in self.batch['data_samples']:
            sample.gt_sem_seg.data = sample.gt_sem_seg.data.pin_memory()
        return {**self.batch, 'inputs': [image.pin_memory() for image in self.batch['inputs']]}


def _pinnable(batch: Any) -> Any:
    return batch if isinstance(batch, CAGError) else _Pinnable(batch)


def _outlast_sigterm(worker: int) -> None:
    # A scheduler signals every process of the job, and the main one needs its workers until it has saved.
    signal.signal(signal.SIGTERM, signal.SIG_IGN)


@contextlib.contextmanager
def load(
    dataset: Any, indices: Sequence[int], num_workers: int = 0, pin_memory: bool = False, **options: Any
) -> Iterator[Iterator[Any]]:
    """The items at ``indices``, in order. The workers end with the block. ``pin_memory`` is for training batches."""
    loader = DataLoader(
        _ErrorsAsItems(dataset),
        batch_size=None,
        sampler=indices,
        num_workers=num_workers,
        collate_fn=_pinnable if pin_memory else _unchanged,
        pin_memory=pin_memory,
        worker_init_fn=_outlast_sigterm,
        **({**worker_options(num_workers), **options} if num_workers else {}),
    )
    fetcher = iter(loader)

    def items() -> Iterator[Any]:
        for item in fetcher:
            if isinstance(item, CAGError):
                raise item
            yield item.batch if isinstance(item, _Pinnable) else item

    try:
        yield items()
    finally:
        if num_workers:
            # torch's last resort for a busy worker is SIGTERM, which these ignore.
            fetcher._shutdown_workers()  # type: ignore[attr-defined]
            for worker in fetcher._workers:  # type: ignore[attr-defined]
                worker.kill()
