"""The lock that keeps two commands out of one folder. It ends with the process, however that dies."""

import warnings
from contextlib import ExitStack
from pathlib import Path

from filelock import FileLock, Timeout


def try_lock(path: Path) -> ExitStack | None:
    """What holds the lock until it is closed, or None if someone else holds it.

    Forked loader workers can outlive a killed run. From version 4.1, at the latest, filelock closes the lock in them.
    """
    path.parent.mkdir(parents=True, exist_ok=True)
    path.touch()  # a folder that cannot be written is an error, unlike one without locks
    # A soft lock, which is a file's existence, would survive a kill.
    lock = FileLock(path, blocking=False, thread_local=False, fallback_to_soft=False, preserve_lock_file=True)
    held = ExitStack()
    try:
        held.enter_context(lock)
    except Timeout:
        return None
    except OSError:
        warnings.warn(f'{path.parent} does not support locks: take care not to use it twice at once.', stacklevel=2)
    return held
