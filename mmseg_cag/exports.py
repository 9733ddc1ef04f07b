"""As in mmseg, a class is public under its kind: a segmentor in ``models``, and a hook in ``engine``.

The code of the methods lies in ``methods``, which imports those packages. So they look its names up only when asked.
"""

import importlib
from collections.abc import Callable, Sequence
from typing import Any


def exported_from(module: str, names: Sequence[str]) -> Callable[[str], Any]:
    """A package's ``__getattr__``, which takes any of ``names`` that it does not have itself from ``module``."""

    def look_up(name: str) -> Any:
        if name not in names:
            raise AttributeError(name)
        return getattr(importlib.import_module(module, __package__), name)

    return look_up
