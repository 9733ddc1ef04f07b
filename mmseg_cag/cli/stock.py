"""Run the tools that ship inside mmseg, after this package has mended the stack."""

import runpy
import sys
from collections.abc import Sequence
from pathlib import Path

import mmseg

from ..errors import CAGError
from .shared import load_config


def find_tool(name: str) -> Path:
    root = Path(mmseg.__file__).parent / '.mim' / 'tools'
    if not root.is_dir():
        root = Path(mmseg.__file__).parents[1] / 'tools'  # a source checkout
    tools = sorted(root.rglob('*.py'))
    for path in tools:
        if name.removesuffix('.py') in (path.stem, path.relative_to(root).with_suffix('').as_posix()):
            return path
    raise CAGError(f'mmseg has no tool {name!r} in {root}. It has: {", ".join(sorted({path.stem for path in tools}))}.')


def run_tool(name: str, arguments: Sequence[str]) -> None:
    path, before = find_tool(name), sys.argv
    # torch's launcher puts --local-rank=N ahead of the config.
    config = next((word for word in arguments if not word.startswith('--local')), '-')
    if name in ('train', 'test') and not config.startswith('-'):
        load_config(Path(config))
    sys.argv = [str(path), *arguments]
    try:
        runpy.run_path(str(path), run_name='__main__')
    finally:
        sys.argv = before
