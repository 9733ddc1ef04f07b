"""What each kind of part must offer. A part is any class in mmseg's ``MODELS`` registry that fits one of these."""

from collections.abc import Mapping
from typing import Protocol

import numpy as np
from torch import Tensor, nn

from .batch import DomainBatch
from .step import Needs, Step


class Term(Protocol):
    """A loss term. It lives for one phase.

    It may define ``begin(model)``, which is called as the phase opens. If it is an ``nn.Module``, its weights are
    trained by ``discriminator_optimizer`` and kept in mid-phase checkpoints.
    """

    @property
    def needs(self) -> Needs: ...

    def __call__(self, step: Step) -> Tensor | Mapping[str, Tensor]:
        """The loss. In a mapping it is under ``loss``; other entries are logged, and added if named ``loss_*``."""


class Augmentation(Protocol):
    """Changes a batch whose images are in 0..1. It replaces the batch's tensors, and never writes into them.

    One that can do without source images says so with ``needs_source = False``.
    """

    @property
    def order(self) -> float: ...

    @property
    def needs_target(self) -> bool: ...

    def __call__(self, batch: DomainBatch) -> None: ...


class Teacher(Protocol):
    """An ``nn.Module`` that labels each target batch, in place of stored labels.

    It may define ``prepare(student, updates)``, which is called with the length of the phase before its first step.
    """

    @property
    def needs(self) -> Needs: ...

    @property
    def anchors(self) -> Tensor: ...

    def start_from(self, network: nn.Module) -> None: ...

    def follow(self, student: nn.Module) -> None: ...

    def label(self, batch: DomainBatch) -> Tensor: ...


class Sampler(Protocol):
    """Picks source images. ``pixels[image, class]`` counts their labels."""

    def fit(self, pixels: np.ndarray) -> None: ...

    def draw(self, random: np.random.Generator) -> tuple[int, int] | None:
        """An (image, class), or ``None`` to take the next image in order."""


class ClassWeights(Protocol):
    def __call__(self, pixels: np.ndarray) -> np.ndarray: ...
