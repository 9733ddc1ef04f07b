"""Progress and time left: log lines for a cluster's log file, and one changing line for a terminal."""

import datetime
import os
import shutil
import sys
import time
from collections.abc import Callable, Iterable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import TypeVar

Item = TypeVar('Item')
Result = TypeVar('Result')
Log = Callable[[str], None]


class Console:
    """While it is active, it stands in for the log on stdout."""

    def __init__(self) -> None:
        self.active = False
        self.muted = os.environ.get('RANK', os.environ.get('SLURM_PROCID', '0')) != '0'
        self._width, self._drawn = 0, 0.0

    def status(self, text: str) -> None:
        if self.active and not self.muted and time.monotonic() - self._drawn > 0.2:
            text = text[: shutil.get_terminal_size().columns - 1]
            print(f'\r{text:{self._width}}', end='', flush=True)
            self._width, self._drawn = len(text), time.monotonic()

    def clear(self) -> None:
        if self._width:
            print(f'\r{"":{self._width}}\r', end='', flush=True)
        self._width, self._drawn = 0, 0.0

    def say(self, text: str) -> None:
        if self.active and not self.muted:
            self.clear()
            print(text, flush=True)


console = Console()
# Each is told the title, the number of items and the seconds of every finished pass.
observers: list[Callable[[str, int, float], None]] = []


def note(message: str) -> None:
    print(message, file=sys.stderr)


def time_left(seconds: float, done: float, total: float) -> datetime.timedelta:
    return datetime.timedelta(seconds=round(seconds / done * max(total - done, 0)))


def track(
    items: Iterable[Item], total: int, title: str, log: Callable[[str], None], seconds_between: float = 10
) -> Iterator[Item]:
    start = last = time.monotonic()
    for done, item in enumerate(items, 1):
        yield item
        now = time.monotonic()
        line = f'{title} [{done}/{total}]  eta: {time_left(now - start, done, total)}'
        console.status(line)
        if now - last >= seconds_between or done == total:
            last = now
            log(line)
    for observer in observers:
        observer(title, total, time.monotonic() - start)


def in_threads(
    work: Callable[[Item], Result], items: Sequence[Item], title: str, log: Log, most: int = 16
) -> Iterator[Result]:
    pool = ThreadPoolExecutor(min(16, most, os.cpu_count() or 1))
    try:
        yield from track(pool.map(work, items), len(items), title, log)
    finally:
        pool.shutdown(cancel_futures=True)
