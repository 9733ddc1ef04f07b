"""Each finished phase's scores, and the summary that is made of them."""

import contextlib
from collections.abc import Sequence
from typing import cast

from prettytable import PrettyTable

from ...errors import DamagedFileError
from ...records import PhaseResult, Settings, Stored
from ...storage.answers import with_answers
from ...storage.files import read_json, write_json
from ...storage.work_dir import INITIAL, WorkDir
from ..assessment.estimate import Expectation, too_thin

NO_EVIDENCE = too_thin('this config gathers none. Those that `mmseg-cag init` writes do')


def stored_result(work_dir: WorkDir, name: str) -> PhaseResult | None:
    try:
        return cast(PhaseResult, read_json(work_dir.result(name)))
    except DamagedFileError:
        return None


def choice_of(work_dir: WorkDir, results: Sequence[PhaseResult]) -> Stored:
    """The summary's entries that name the phase that is handed back, which is the last.

    A stored summary may have chosen an earlier one, on evidence. That holds until the run has trained further.
    """
    names = [result['name'] for result in results]
    with contextlib.suppress(DamagedFileError):
        stored = read_json(work_dir.summary)
        if names and list(stored.get('verdict', {}).get('evidence', ()))[-1:] == names[-1:]:
            return {'chosen': stored['chosen'], 'verdict': stored['verdict']}
    return {'chosen': names[-1]} if names else {}


def write_summary(
    work_dir: WorkDir,
    results: Sequence[PhaseResult],
    planned: Sequence[str],
    choice: Stored,
    expected: Expectation,
    method: Settings | None,
) -> None:
    phases = [result for result in results if result['name'] != INITIAL]
    initial = {INITIAL: results[0]['metrics']} if len(phases) < len(results) else {}
    summary = {'phases': phases, 'planned': list(planned), **initial, **choice, 'expected': expected.summary()}
    if method:
        summary['method'] = dict(method)
    write_json(work_dir.summary, with_answers(summary, work_dir, choice.get('chosen')))


def describe_expected(expected: Expectation) -> str:
    table = PrettyTable(['class', 'expected IoU'], align='r')
    table.add_rows([[name, str(iou)] for name, iou in expected.classes.items()])
    return f'{table.get_string()}\n{expected.sentence}' if expected.classes else expected.sentence


def results_table(results: Sequence[PhaseResult]) -> str:
    table = PrettyTable(['phase', 'iterations', 'mIoU', 'gain'], align='r')
    first = results[0]['metrics'].get('mIoU')
    for result in results:
        score = result['metrics'].get('mIoU')
        cells = ['-', '-'] if score is None or first is None else [f'{score:.2f}', f'{score - first:+.2f}']
        table.add_row([result['name'], result['iters'], *cells])
    return table.get_string()
