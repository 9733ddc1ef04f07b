"""``mmseg-cag answer``"""

import argparse

from ..api.answering import answer
from ..errors import raise_faults
from ..progress import note
from ..report.cards import answer_cards


def run(args: argparse.Namespace) -> None:
    found = answer(args.work_dir, args.file, strict=False)
    if args.file is not None:
        print(f'Added {found.added} answers.' + (f' {found.blank} rows have no class.' if found.blank else ''))
    for question, head, text in answer_cards(found.expected, found.answers):
        print(f'{question} {head}. {text}')
    if found.answers['count']:
        print('predict, score, export and load now use the corrected model. --phase gives an earlier one.')
    if found.faults:
        note('The rows below were left out. Mend them and give the file again: no row counts twice.')
    raise_faults(found.faults, shown=len(found.faults))
