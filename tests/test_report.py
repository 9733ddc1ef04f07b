import json
import os
import re
import shutil
from pathlib import Path
from urllib.parse import unquote

import numpy as np
import pytest
from helpers import PHASES, command, summary

from mmseg_cag.cli import main
from mmseg_cag.report.health import assess, share_warnings
from mmseg_cag.report.record import PhaseRecord, RunRecord
from mmseg_cag.storage.files import read_arrays, read_json, write_arrays, write_json

HOSTILE = '<img src=x onerror="document.title=1"></td></svg><script>1</script>'
BROWSER = next(filter(None, map(shutil.which, ('chromium', 'chromium-browser', 'google-chrome'))), None)
INSPECT = """<iframe src="run/report.html" width="1200" onload="
const page = this.contentDocument, all = (selector) => [...page.querySelectorAll(selector)];
document.body.textContent = encodeURIComponent(JSON.stringify({
  text: page.body.innerText, scripts: all('script').length, widths: all('img').map((image) => image.naturalWidth),
  lines: all('#losses polyline').map((line) => line.getTotalLength()),
  scores: all('#scores tr:nth-child(2) td').map((cell) => cell.innerText),
  overflow: page.documentElement.scrollWidth - page.documentElement.clientWidth}))"></iframe>"""


@pytest.mark.skipif(not BROWSER and not os.environ.get('CI'), reason='chromium is not on PATH')
def test_a_browser_shows_the_report_and_names_stay_text(finished_run, tmp_path):
    run = shutil.copytree(finished_run, tmp_path / 'run')
    info = read_json(run / 'run.json')
    write_json(run / 'run.json', {**info, 'classes': [HOSTILE, *info['classes'][1:]]})
    for path in run.glob('*/probe.npz'):
        probe = read_arrays(path)
        write_arrays(path, probe, names=[f'{HOSTILE}.png' for _ in probe.pop('names')])
    assert main(['report', 'run']) == 0
    Path('inspect.html').write_text(INSPECT)
    flags = (
        '--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking --disable-sync'.split()
    )
    flags += ['--disable-component-update', '--allow-file-access-from-files', '--host-resolver-rules=MAP * ~NOTFOUND']
    flags += [f'--user-data-dir={tmp_path / "profile"}', *['--no-sandbox'] * (os.geteuid() == 0)]
    dom = command(BROWSER, *flags, '--dump-dom', (tmp_path / 'inspect.html').as_uri())
    page = json.loads(unquote(re.search('<body>(.*)</body>', dom)[1]))
    assert f'{HOSTILE}.png' in page['text']
    assert (page['scripts'], page['overflow']) == (0, 0)
    assert page['widths'] == [256] * 4 * (6 + 3 * 3)
    assert min(page['lines']) > 0
    assert page['scores'][:5] == [f'{phase["metrics"]["mIoU"]:.1f}' for phase in summary(run)['phases']]
    assert not re.search(r'(src|href)="(?!data:)', (run / 'report.html').read_text())


def test_the_report_of_an_unfinished_and_damaged_run(finished_run):
    run = shutil.copytree(finished_run, Path('run'))
    assert 'Finished: 5 of 5' in (run / 'report.html').read_text()
    (run / 'stage2/result.json').unlink()
    (run / 'stage1/anchors.npz').write_text('damaged')
    assert main(['report', 'run']) == 0
    page = (run / 'report.html').read_text()
    assert 'Unfinished: 3 of 5' in page
    assert 'stage1/anchors.npz is damaged' in page
    assert [f'Labels for {phase}' in page for phase in PHASES[2:]] == [False, True, False]


def test_health_on_paper():
    def phase(name, predictions):
        return PhaseRecord(name, {'name': name}, {}, {'predictions': np.array(predictions)}, {}, {})

    phases = [phase('warmup', [0] * 5 + [1] * 4 + [2]), phase('stage1', [0] * 8 + [1, 2])]
    _, stage = assess(RunRecord('', ['a', 'b', 'c'], [], phases=phases))
    assert (stage.change, stage.drift) == pytest.approx((0.3, 0.3))
    assert [warning.split(':')[0] for warning in stage.warnings] == ['a is taking over', 'b is starving']
    assert share_warnings(['a', 'b'], np.array([0.6, 0.4]), np.array([0.62, 0.38])) == []
    assert 'b is taking over' in share_warnings(['a', 'b'], np.array([0.99, 0.01]), np.array([0.95, 0.05]))[0]
