"""Time and memory of one piece of work beside another."""

import statistics
import time
from collections.abc import Callable, Mapping, Sequence

import torch

Work = Callable[[], object]


def seconds(work: Work) -> float:
    def now() -> float:
        if torch.cuda.is_available():
            torch.cuda.synchronize()
        return time.perf_counter()

    start = now()
    work()
    return now() - start


def time_ratios(baseline: Work, others: Mapping[str, Work], repeats: int) -> dict[str, list[float]]:
    """All take turns within each repeat, so that a change in the machine's load hits them alike."""
    for work in (baseline, *others.values()):
        work()
    ratios: dict[str, list[float]] = {name: [] for name in others}
    for _ in range(repeats):
        floor = seconds(baseline)
        for name, work in others.items():
            ratios[name].append(seconds(work) / floor)
    return ratios


def peak_bytes(work: Work) -> int:
    """The most tensor memory that ``work`` holds at once, beyond what was held before."""
    if torch.cuda.is_available():
        torch.cuda.reset_peak_memory_stats()
        before = torch.cuda.memory_allocated()
        work()
        return torch.cuda.max_memory_allocated() - before
    with torch.autograd.profiler.profile(profile_memory=True) as profile:
        work()
    assert profile.kineto_results is not None
    changes = sorted((e.start_ns(), e.nbytes()) for e in profile.kineto_results.events() if e.name() == '[memory]')
    return int(torch.tensor([change for _, change in changes]).cumsum(0).max())


def spread(values: Sequence[float]) -> str:
    middle = f'{statistics.median(values):.2f}'
    return middle if len(values) == 1 else f'{middle} ({min(values):.2f} to {max(values):.2f})'
