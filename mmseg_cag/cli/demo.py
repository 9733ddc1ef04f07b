"""``mmseg-cag demo``"""

import argparse
import itertools
from pathlib import Path

from ..api.configs import load_config
from ..config_files import config_path
from ..engine import CAGRunner
from ..engine.running.results import results_table
from ..storage.files import read_json


def run(args: argparse.Namespace) -> None:
    fresh = (Path('work_dirs', 'demo' if number == 1 else f'demo_{number}') for number in itertools.count(1))
    cfg = load_config(Path(config_path('cag/demo.py')))
    cfg.work_dir = str(args.work_dir or next(path for path in fresh if not path.exists()))
    cfg.randomness.seed = args.seed
    # The demo's settings never change, so a run that is already there is simply continued.
    cfg.resume = True
    runner = CAGRunner.from_cfg(cfg)
    runner.train()
    print(f'\nmIoU on generated dusk scenes:\n{results_table(read_json(runner.files.summary)["phases"])}')
    print(f'Open {runner.files.report}')
