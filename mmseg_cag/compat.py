"""Mends for the OpenMMLab stack, each applied only where its fault is present."""

import functools
import importlib.machinery
import importlib.util
import sys
from collections.abc import Callable
from types import ModuleType
from typing import Any, NoReturn
from unittest import mock

import numpy as np
import torch


def apply() -> None:
    """Call before ``mmseg.models`` or ``mmseg.utils`` is imported."""
    _stand_in_for_compiled_ops()
    _allow_mmengine_checkpoints()
    _load_downloads_safely()
    _draw_on_any_layout()
    _count_flops_on_given_inputs()
    if not torch.accelerator.is_available():
        _allow_distributed_on_cpu()


class _MissingOps(ModuleType):
    def __getattr__(self, name: str) -> Callable[..., NoReturn]:
        if name.startswith('__'):
            raise AttributeError(name)

        def missing(*args: Any, **kwargs: Any) -> NoReturn:
            raise RuntimeError(f'The compiled op {name} is not in mmcv-lite. Replace mmcv-lite with a full mmcv.')

        return missing


def _stand_in_for_compiled_ops() -> None:
    """mmseg imports ``mmcv.ops`` whether or not the network calls one."""
    name = 'mmcv._ext'
    if name in sys.modules or importlib.util.find_spec(name) is not None:
        return
    placeholder = _MissingOps(name)
    placeholder.__spec__ = importlib.machinery.ModuleSpec(name, None)
    sys.modules[name] = placeholder
    try:
        import mmcv.ops  # noqa: F401
    finally:
        # Left in place, it would tell mmengine that the compiled ops exist.
        del sys.modules[name]


def _allow_mmengine_checkpoints() -> None:
    """Let torch's safe loader read the log history and arrays in mmengine's checkpoints."""
    from mmengine.logging import HistoryBuffer

    statistics = {name: getattr(HistoryBuffer, name) for name in ('min', 'max', 'current', 'mean')}

    def history_statistic(owner: object, name: str) -> Any:
        # HistoryBuffer pickles these four methods as getattr calls; the real getattr would reach anything.
        if owner is not HistoryBuffer or name not in statistics:
            raise RuntimeError(f'the checkpoint asks for the attribute {name!r}, which could run code')
        return statistics[name]

    allowed: list[Any] = [HistoryBuffer, np.ndarray, np.dtype]
    allowed += [type(np.dtype(code)) for code in '?bBhHiIlLqQefd']
    allowed += [(history_statistic, f'{module}.getattr') for module in ('builtins', '__builtin__')]
    for rebuild in (np.zeros(1).__reduce__()[0], np.float64(0).__reduce__()[0]):
        # numpy 1 and numpy 2 pickle these under different module names.
        allowed += [(rebuild, f'numpy.{core}.multiarray.{rebuild.__name__}') for core in ('core', '_core')]  # type: ignore[union-attr]
    torch.serialization.add_safe_globals(allowed)


def _load_downloads_safely() -> None:
    """torch still loads a checkpoint from a URL unsafely unless it is told otherwise."""
    from mmengine.runner import checkpoint

    checkpoint.load_url = functools.partial(checkpoint.load_url, weights_only=True)


def _draw_on_any_layout() -> None:
    """browse_dataset.py hands the visualizer a transposed array, on which OpenCV refuses to draw."""
    from mmseg.visualization import SegLocalVisualizer

    draw = SegLocalVisualizer._draw_sem_seg

    def draw_contiguous(self: Any, image: np.ndarray, *args: Any, **kwargs: Any) -> np.ndarray:
        return draw(self, np.ascontiguousarray(image), *args, **kwargs)

    SegLocalVisualizer._draw_sem_seg = draw_contiguous


def _count_flops_on_given_inputs() -> None:
    """get_flops.py passes both a shape and inputs, which mmengine has come to refuse."""
    from mmengine import analysis

    count = analysis.get_model_complexity_info

    @functools.wraps(count)
    def prefer_inputs(model: Any, input_shape: Any = None, inputs: Any = None, *args: Any, **kwargs: Any) -> Any:
        return count(model, input_shape if inputs is None else None, inputs, *args, **kwargs)

    analysis.get_model_complexity_info = prefer_inputs


def _allow_distributed_on_cpu() -> None:
    """mmengine selects a CUDA device, NCCL and ``device_ids`` even where there is no GPU."""
    from mmengine.dist import init_dist
    from mmengine.model import MMDistributedDataParallel, revert_sync_batchnorm
    from mmengine.runner import runner

    def init_gloo(launcher: str, **options: Any) -> None:
        with mock.patch('torch.cuda.set_device'):
            init_dist(launcher, **{**options, 'backend': 'gloo'})

    def wrap_on_cpu(module: torch.nn.Module, **options: Any) -> MMDistributedDataParallel:
        return MMDistributedDataParallel(revert_sync_batchnorm(module), **{**options, 'device_ids': None})

    runner.init_dist = init_gloo
    runner.MMDistributedDataParallel = wrap_on_cpu
