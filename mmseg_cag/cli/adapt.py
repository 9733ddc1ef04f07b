"""``mmseg-cag adapt``"""

import argparse

from ..api.configs import parse_options
from ..api.existing_model import adapt_model


def run(args: argparse.Namespace) -> None:
    flags = {name: value for name, value in vars(args).items() if name != 'command'}
    finished = adapt_model(**{**flags, 'cfg_options': parse_options(args.cfg_options)})
    print(f'Wrote {finished.work_dir / "adapted.pth"}, from {finished.chosen}. It loads under your own config.')
