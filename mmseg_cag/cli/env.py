"""``mmseg-cag env``"""

import argparse
import platform
import shutil
import subprocess

from ..stack import TRIED_MMCV, broken_ops, installed_versions, known_problems, missing_opencv
from ..version import __version__


def _gpus() -> str:
    """As the driver lists them: importing torch would take seconds, and may be what is broken."""
    if not shutil.which('nvidia-smi'):
        return 'none from NVIDIA'
    done = subprocess.run(['nvidia-smi', '--query-gpu=name', '--format=csv,noheader'], capture_output=True, text=True)
    return ', '.join(done.stdout.strip().splitlines()) or 'none'


def run(args: argparse.Namespace) -> int:
    versions = installed_versions()
    for name, value in {
        'mmseg-cag': __version__,
        'python': platform.python_version(),
        **versions,
        'GPUs': _gpus(),
    }.items():
        print(f'{name:33} {value}')
    if 'mmsegmentation' in versions and TRIED_MMCV in (versions.get('mmcv'), versions.get('mmcv-lite')):
        print(
            f"note: mmcv {TRIED_MMCV} works once mmseg_cag is imported. Start mmseg's own scripts through "
            '`mmseg-cag tool`, or raise MMCV_MAX in mmseg/__init__.py.'
        )
    problems = known_problems(versions)
    if missing := missing_opencv():  # without it no part of mmcv loads
        problems += missing
    elif reason := broken_ops():
        problems.append(
            f"mmcv's compiled ops do not load ({reason}). Networks that use none still run. For the others, install "
            'the mmcv that was built for this torch.'
        )
    print('\n'.join(f'problem: {problem}' for problem in problems) or 'No known bad combination.')
    return int(bool(problems))
