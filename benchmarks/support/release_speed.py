"""`predict` beside an earlier release's, with the same weights and images. Each takes a process of its own."""

import os
import subprocess
import sys
from pathlib import Path

import numpy as np

import mmseg_cag
from mmseg_cag.networks import cpu_kernels

# Only what every release has. Without its features, the work dir's images are encoded like any others.
_PROGRAM = """
import sys, time, numpy, mmseg_cag
segmenter, images = mmseg_cag.load(sys.argv[1]), sys.argv[3:]
for part in segmenter.model.modules():
    part.cache = None
segmenter.predict(images[0])
start = time.process_time()
labels = numpy.concatenate([segmenter.predict(image).ravel() for image in images])
numpy.savez(sys.argv[2], labels=labels, seconds=time.process_time() - start)
"""


def release_figures(release: Path, work_dir: Path, images: list[Path], folder: Path) -> dict[str, list[float]]:
    """For each kind of kernel: the ratio of processor times on one thread, and the per cent of labels that stay."""

    def run(code: Path, kernels: str) -> dict[str, np.ndarray]:
        settings = {'PYTHONPATH': str(code.resolve()), 'OMP_NUM_THREADS': '1', cpu_kernels.VARIABLE: kernels}
        words = [sys.executable, '-c', _PROGRAM, work_dir.resolve(), f'{kernels}.npz', *map(Path.resolve, images)]
        subprocess.run(list(map(str, words)), env={**os.environ, **settings}, cwd=folder, check=True)
        return dict(np.load(folder / f'{kernels}.npz'))

    before, figures = run(release, cpu_kernels.EXACT), {}
    for kind in (cpu_kernels.EXACT, *filter(cpu_kernels.works, cpu_kernels.KINDS[1:])):
        now = run(Path(mmseg_cag.__file__).parents[1], kind)
        figures[f'predict_{kind}'] = [float(now['seconds'] / before['seconds'])]
        figures[f'labels_kept_{kind}'] = [100 * float(np.mean(now['labels'] == before['labels']))]
    return figures
