"""``mmseg-cag report``"""

import argparse

from ..report import write_report
from ..storage.work_dir import WorkDir


def run(args: argparse.Namespace) -> None:
    files = WorkDir(args.work_dir)
    write_report(files)
    print(f'Wrote {files.report}')
