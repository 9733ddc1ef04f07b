"""Loader workers that are forked again if they hang before they begin.

Up to Python 3.11, a forked child takes the lock on the interpreter's list of threads before it renews that lock. A
native thread holds the lock for a moment whenever it calls into Python, as gloo's do to free the tensors of a finished
collective. A child that is forked in that moment never leaves ``os.fork()``, and all ranks would wait for it.
"""

import multiprocessing
from collections.abc import Callable, Sequence
from multiprocessing.connection import Connection
from multiprocessing.context import BaseContext
from typing import Any

from ...errors import CAGError
from .ranks import log

START_SECONDS, ATTEMPTS = 20.0, 5


def _run_when_told(line: Connection, parents_end: Connection, target: Callable[..., None], args: Sequence[Any]) -> None:
    parents_end.close()
    line.send(None)
    # Until the parent has answered it may still kill this process, which must hold no queue's lock by then.
    line.recv()
    line.close()
    target(*args)


class _Worker:
    """Stands in for a ``Process``, which cannot be started twice."""

    def __init__(self, target: Callable[..., None], args: Sequence[Any]) -> None:
        self._target, self._args, self.daemon = target, args, False

    def start(self) -> None:
        fork = multiprocessing.get_context('fork')
        for _ in range(ATTEMPTS):
            line, childs_end = fork.Pipe()
            with line, childs_end:
                args = (childs_end, line, self._target, self._args)
                self._process = fork.Process(target=_run_when_told, args=args, daemon=self.daemon)
                self._process.start()
                if line.poll(START_SECONDS):
                    line.send(line.recv())
                    return
            self._process.kill()
            self._process.join()
            log(f'A loader worker did not start within {START_SECONDS:g} seconds, and is forked again.')
        raise CAGError(
            f"A loader worker failed to start {ATTEMPTS} times. Set env_cfg.mp_cfg.mp_start_method='spawn', or the "
            "dataloaders' num_workers=0."
        )

    def __getattr__(self, name: str) -> Any:
        return getattr(object.__getattribute__(self, '_process'), name)


class _WatchedFork(BaseContext):
    _name = 'fork'
    Process = _Worker


def worker_options(num_workers: int) -> dict[str, BaseContext]:
    """What to give a ``DataLoader`` beside ``num_workers``."""
    method = multiprocessing.get_start_method(allow_none=True) or multiprocessing.get_all_start_methods()[0]
    return {'multiprocessing_context': _WatchedFork()} if num_workers and method == 'fork' else {}
