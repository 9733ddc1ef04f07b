"""The names in one folder. On a cluster's file system, a listing costs far less than a question about each file."""

import contextlib
import os
from collections.abc import Iterator
from contextvars import ContextVar
from dataclasses import dataclass
from functools import cached_property


@dataclass(frozen=True)
class Scan:
    folders: list[str]
    files: list[str]

    @cached_property
    def endings(self) -> frozenset[str]:
        """Of the files, in lower case and without the dot."""
        return frozenset(name.rpartition('.')[2].lower() for name in self.files)


_kept: ContextVar[dict[str, Scan] | None] = ContextVar('scans', default=None)


@contextlib.contextmanager
def scanning_once() -> Iterator[None]:
    """Within the block each folder is listed once. Nothing is kept after it, so a later change is seen."""
    token = _kept.set({})
    try:
        yield
    finally:
        _kept.reset(token)


def kept_scan(folder: str) -> Scan | None:
    """The folder's listing, if the enclosing :func:`scanning_once` has it."""
    return (_kept.get() or {}).get(folder or os.curdir)


def scan(folder: str) -> Scan:
    """Raises ``OSError`` for a folder that cannot be listed."""
    if (found := kept_scan(folder)) is not None:
        return found
    found = Scan([], [])
    with os.scandir(folder) as listed:
        for entry in listed:
            # Unlike `entry.is_dir`, `isdir` passes over a link that leads in a circle.
            is_folder = os.path.isdir(entry) if entry.is_symlink() else entry.is_dir()
            (found.folders if is_folder else found.files).append(entry.name)
    if (kept := _kept.get()) is not None:
        kept[folder] = found
    return found
