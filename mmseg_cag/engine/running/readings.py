"""Loss values that stay on the device until someone looks, since each read makes the host wait for it."""

import math
from collections.abc import Callable, Iterator, Mapping, Sequence

import torch
from mmengine.hooks import RuntimeInfoHook
from mmengine.logging import MessageHub
from mmseg.registry import HOOKS
from torch import Tensor

from ...errors import CAGError

GRADIENT_NORM = 'grad_norm'


class StepTerms(Mapping[str, float]):
    """One step's terms, as hooks get them in ``outputs``. Looking one up reads all that are waiting."""

    def __init__(self, names: Sequence[str], read: Callable[[], None]) -> None:
        self.names, self._read = names, read
        self.found: dict[str, float] = {}

    def __getitem__(self, name: str) -> float:
        if not self.found:
            self._read()
        return self.found[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self.names)

    def __len__(self) -> int:
        return len(self.names)


class Readings:
    """``diverged`` makes the error for the terms that are not finite at an iteration."""

    def __init__(self, hub: MessageHub, diverged: Callable[[str, int], CAGError]) -> None:
        self._hub, self._diverged = hub, diverged
        self._waiting: list[tuple[int, StepTerms, Tensor]] = []

    def add(self, iteration: int, names: Sequence[str], values: Tensor) -> StepTerms:
        self._waiting.append((iteration, StepTerms(names, self.read), values))
        return self._waiting[-1][1]

    def read(self) -> None:
        """Fetch every waiting step in one read, and hand it to the log."""
        waiting, self._waiting = self._waiting, []
        numbers = iter(torch.cat([values for _, _, values in waiting]).tolist() if waiting else ())
        for iteration, terms, _ in waiting:
            terms.found = {name: next(numbers) for name in terms.names}
            # fp16 overflows in its gradients now and then, and skips that step.
            broken = [name for name, value in terms.items() if not math.isfinite(value) and name != GRADIENT_NORM]
            if broken:
                raise self._diverged(', '.join([name for name in broken if name != 'loss'] or broken), iteration)
            for name, value in terms.items():
                self._hub.update_scalar(f'train/{name}', value)


@HOOKS.register_module()
class DeferredRuntimeInfoHook(RuntimeInfoHook):
    """Leaves a step's terms to :class:`Readings`."""

    def after_train_iter(
        self, runner: object, batch_idx: int, data_batch: object = None, outputs: object = None
    ) -> None:
        pass
