"""How the time of a whole run falls with the cores that it is given."""

import os
import subprocess
import sys
import time
from pathlib import Path


def cores_figures(config: Path, folder: Path) -> dict[str, list[float]]:
    """The time on the clock with 2, 4, ... threads and with all, beside that with one. Run it on an idle machine."""

    def seconds(threads: int) -> float:
        words = [sys.executable, '-m', 'mmseg_cag', 'train', config, '--work-dir', folder / f'threads{threads}']
        words += ['--cfg-options', 'randomness.seed=0']
        environment = {**os.environ, 'OMP_NUM_THREADS': str(threads), 'MKL_NUM_THREADS': str(threads)}
        start = time.perf_counter()
        subprocess.run(list(map(str, words)), env=environment, stdout=subprocess.DEVNULL, check=True)
        return time.perf_counter() - start

    most = len(os.sched_getaffinity(0)) if hasattr(os, 'sched_getaffinity') else os.cpu_count() or 1
    alone, counts = seconds(1), sorted({min(2**power, most) for power in range(1, most.bit_length() + 1)} - {1})
    return {'run_seconds_1_core': [alone], **{f'run_{count}_cores': [seconds(count) / alone] for count in counts}}
