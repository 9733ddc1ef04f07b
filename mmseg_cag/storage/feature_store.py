"""A frozen encoder's outputs on disk, one file an image, within a bound on their size."""

import contextlib
from pathlib import Path

import numpy as np

from ..errors import CAGError, DamagedFileError
from .files import FORMAT, atomic_write, read_arrays


class FeatureStore:
    """Arrays by a key that the caller derives from the image's content and the encoder. It may be deleted at any time.

    Once ``limit`` bytes are used nothing is added, and nothing is evicted: a run goes through its images in cycles,
    so it would always evict the one that it needs next. With a limit of 0 the store is only read.
    """

    def __init__(self, folder: Path, limit: int) -> None:
        self.folder, self.limit = folder, limit

    def read(self, key: str) -> np.ndarray | None:
        """None if it is missing or damaged."""
        try:
            return read_arrays(self.folder / f'{key}.npz').get('features')
        except DamagedFileError:
            return None

    def write(self, key: str, features: np.ndarray) -> bool:
        """Whether they are now on disk."""
        # On a full or read-only disk, encoding the image again is slower and no worse.
        with contextlib.suppress(CAGError, OSError):
            if self.limit and self.used + features.nbytes <= self.limit:
                with atomic_write(self.folder / f'{key}.npz', durable=False) as file:
                    np.savez(file, format=FORMAT, details='{}', features=features)
                return True
        return False

    @property
    def used(self) -> int:
        """Counted anew each time, since other processes may write too."""
        return sum(path.stat().st_size for path in self.folder.glob('*.npz'))
