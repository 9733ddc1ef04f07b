"""What the reader of an annotation export offers."""

import contextlib
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Protocol

from ...errors import CAGError
from .shapes import MALFORMED, Drawing, Legend


@dataclass(frozen=True)
class Request:
    image_dir: Path
    images: Sequence[str]
    legend: Legend
    faults: list[str]
    suffix: str | None = None


class Export(Protocol):
    def names(self) -> list[str]:
        """The classes that it mentions."""

    def drawings(self, request: Request) -> Iterator[tuple[str, Path, Drawing]]:
        """(image, label file, drawing) for each labelled image. Others go into the request's faults."""


@contextlib.contextmanager
def parsing(path: object, kind: str, faults: list[str] | None = None) -> Iterator[None]:
    """Name the file for content of the wrong kind. With ``faults``, note it there and go on."""
    try:
        try:
            yield
        except MALFORMED as error:
            what = f'it lacks {error}' if isinstance(error, KeyError) else error
            raise CAGError(f'{path}: damaged, or not {kind} ({what}). Export it again.') from error
    except CAGError as error:
        if faults is None:
            raise
        faults.append(str(error))
