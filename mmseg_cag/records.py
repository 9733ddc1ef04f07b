"""The shapes of the plain dicts that mmengine passes round, and that a work dir holds."""

from collections.abc import Mapping
from typing import Any, TypedDict

from mmseg.structures import SegDataSample
from torch import Tensor

Settings = Mapping[str, Any]  # part of a config, to be read
NewSettings = dict[str, Any]  # and one that is being made or changed
# A dataset's entry for one image. Each step of a pipeline, a user's too, adds keys of its own, so it stays open.
Entry = dict[str, Any]
Stored = dict[str, Any]  # a JSON or .npz file, or a checkpoint, as it was read; its reader knows its keys


class Item(TypedDict):
    """What a pipeline makes of an entry."""

    inputs: Tensor  # (bands, H, W), in the file's levels
    data_samples: SegDataSample


class Batch(TypedDict):
    """Source items, and then target items."""

    inputs: list[Tensor]
    data_samples: list[SegDataSample]


class PhaseResult(TypedDict):
    name: str
    iters: int
    metrics: dict[str, float]


class FinishedPhase(TypedDict, total=False):
    """As a checkpoint records it. A running phase has no ``iters`` yet."""

    name: str
    iters: int
    settings: NewSettings


def kind_of(settings: Settings) -> str:
    """The name of the class that a config builds, without its scope."""
    kind = settings.get('type', '')
    return kind.rpartition('.')[2] if isinstance(kind, str) else kind.__name__
