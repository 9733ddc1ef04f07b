"""``mmseg-cag env``"""

import argparse
import platform

from ..stack import installed_versions, known_problems
from ..version import __version__


def run(args: argparse.Namespace) -> int:
    versions = installed_versions()
    lines = {'mmseg-cag': __version__, 'python': platform.python_version(), **versions}
    if 'torch' in versions:
        import torch

        lines['GPUs'] = ', '.join(map(torch.cuda.get_device_name, range(torch.cuda.device_count()))) or 'none'
    for name, value in lines.items():
        print(f'{name:33} {value}')
    problems = known_problems(versions)
    print('\n'.join(f'problem: {problem}' for problem in problems) or 'No known bad combination.')
    return int(bool(problems))
