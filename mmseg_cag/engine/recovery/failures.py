"""A rank that fails or is stopped ends the others, and tells them why.

They may be waiting for it in a collective, which NCCL leaves only at its timeout, and a launcher ends only the ranks of
its own node. So the news goes through the process group's store, which a thread on each rank watches.
"""

import contextlib
import json
import os
import sys
import threading
import time
from collections.abc import Iterator

import torch.distributed as dist

from ...errors import CAGError
from .ranks import announce

_POLL_SECONDS = 0.5
_TELLING_SECONDS = 3  # a failed rank stays this long for the others to hear of it, since it may host the store
_GRACE_SECONDS = 8  # a rank that has heard may take this long to end by itself


class _Watch:
    """One for the process. It counts the ends that it has seen, since a caller may catch one and train again."""

    def __init__(self) -> None:
        self.active, self._ends = False, 0
        self._first: tuple[int, int, str] | None = None  # the rank that ended first, its exit status and its message

    def _store(self) -> 'dist.Store | None':
        if not (dist.is_available() and dist.is_initialized() and dist.get_world_size() > 1):
            return None
        prefix = f'mmseg_cag/{os.environ.get("TORCHELASTIC_RESTART_COUNT", 0)}/{self._ends}'
        return dist.PrefixStore(prefix, dist.distributed_c10d._get_default_store())

    def listen(self, left: threading.Event) -> None:
        with contextlib.suppress(RuntimeError, ValueError):  # the store goes with its host, also at a run's good end
            while self._first is None and not left.wait(_POLL_SECONDS):
                if (store := self._store()) is not None and store.add('ended', 0) and not left.is_set():
                    self._first = tuple(json.loads(store.get('first')))
        if (first := self._first) is not None and not left.wait(_GRACE_SECONDS):
            print(f'error: rank {first[0]} ended the run: {first[2]}', file=sys.stderr, flush=True)
            os._exit(first[1])  # no exception can reach a thread that is inside a collective

    def tell(self, error: BaseException) -> None:
        """Announce ``error``. Where it only follows from another rank's end, raise that in its place."""
        if (store := self._store()) is None:
            return
        status = error.code if isinstance(error, SystemExit) and isinstance(error.code, int) else 1
        own = (dist.get_rank(), status, str(error) if isinstance(error, CAGError) else repr(error))
        with contextlib.suppress(RuntimeError):
            self._first = tuple(json.loads(store.compare_set('first', '', json.dumps(own))))
            ended, deadline = store.add('ended', 1), time.monotonic() + _TELLING_SECONDS
            while ended < dist.get_world_size() and time.monotonic() < deadline:
                time.sleep(0.05)
                ended = store.add('ended', 0)
        (rank, status, message), self._first, self._ends = self._first or own, None, self._ends + 1
        if (status, message) == own[1:]:
            return
        if status != 1:
            announce(f'Stopped, as rank {rank} was. Continue with --resume.')
            raise SystemExit(status) from error
        raise CAGError(f'rank {rank} ended the run: {message}') from error


_watch = _Watch()


@contextlib.contextmanager
def ending_together() -> Iterator[None]:
    """If any rank leaves the block by an exception, all end. The process group may begin inside the block."""
    if _watch.active:
        yield
        return
    left, _watch.active = threading.Event(), True
    listener = threading.Thread(target=_watch.listen, args=(left,), daemon=True)
    listener.start()
    try:
        yield
    except BaseException as error:
        left.set()
        listener.join()
        _watch.tell(error)
        raise
    finally:
        left.set()
        _watch.active = False
