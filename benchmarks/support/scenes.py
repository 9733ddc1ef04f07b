"""Time and peak memory of `predict` on ever larger generated scenes, each in a process of its own."""

import argparse
import os
import subprocess
import sys
import tempfile
from pathlib import Path

import numpy as np
import tifffile

from mmseg_cag.datasets.generated import draw_scene


def main(parser: argparse.ArgumentParser, words: list[str]) -> None:
    parser.add_argument('work_dir', type=Path, help='a run on RGB images')
    parser.add_argument('--sides', type=int, nargs='+', default=[100, 5000, 10_000], help='the first measures start-up')
    args = parser.parse_args(words)
    tile, start_up = draw_scene((0,), (500, 500), dusk=False)[0], None
    for side in args.sides:
        with tempfile.TemporaryDirectory() as folder:
            count = -(-side // len(tile))
            tifffile.imwrite(f'{folder}/scene.tif', np.tile(tile, (count, count, 1))[:side, :side], tile=(512, 512))
            words = [
                '-m',
                'mmseg_cag',
                'predict',
                args.work_dir,
                f'{folder}/scene.tif',
                '--scale',
                '1',
                '--out',
                f'{folder}/out',
            ]
            process = subprocess.Popen([sys.executable, *words], stdout=subprocess.DEVNULL, stderr=subprocess.DEVNULL)
            _, status, usage = os.wait4(process.pid, 0)
        if status:
            sys.exit(f'predict failed on {side} x {side}.')
        seconds = usage.ru_utime + usage.ru_stime
        start_up = seconds if start_up is None else start_up
        rate = (seconds - start_up) / side**2 * 1e6
        print(
            f'{side} x {side}: {usage.ru_maxrss / 2**20:.2f} GiB at the peak, {rate:.2f} CPU seconds a megapixel',
            flush=True,
        )
