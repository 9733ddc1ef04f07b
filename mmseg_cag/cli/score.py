"""``mmseg-cag score``"""

import argparse
import contextlib
import dataclasses
import json
import sys

from prettytable import PrettyTable

from ..api.scoring import Score, score
from ..storage.files import FORMAT


def describe(found: Score) -> str:
    table = PrettyTable(['labelled as', 'IoU', *(f'predicted {number}' for number in range(len(found.IoU)))], align='r')
    for number, ((name, iou), row) in enumerate(zip(found.IoU.items(), found.confusion, strict=True)):
        shares = (f'{count / max(sum(row), 1):.1%}' for count in row)
        table.add_row([f'{name} ({number})', '-' if iou is None else f'{iou:.1f}', *shares])
    lines = [table.get_string(), 'Worst images:', *(f'  {value:5.1f}  {name}' for name, value in found.worst.items())]
    lines.append(f'mIoU {found.mIoU:.1f} for {found.phase}, on {found.images} labelled files.')
    if gain := found.gain:
        interval = 'one file gives no interval' if gain.low is None else f'95%: {gain.low:+.1f} to {gain.high:+.1f}'
        lines.append(f'Gain over {gain.over}: {gain.mIoU:+.1f} ({interval}).')
    return '\n'.join(lines)


def run(args: argparse.Namespace) -> None:
    with contextlib.redirect_stdout(sys.stderr):  # stdout holds the scores alone
        found = score(**{name: value for name, value in vars(args).items() if name not in ('command', 'json')})
    print(json.dumps({'format': FORMAT, **dataclasses.asdict(found)}) if args.json else describe(found))
