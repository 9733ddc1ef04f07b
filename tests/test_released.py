"""The two promises. tests/format1 was written by the commit that released format 1, on generated scenes."""

import json
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import log_text, make_config, same_weights, summary, train, weights
from mmengine.config import Config
from mmseg.registry import MODELS
from PIL import Image

from mmseg_cag.cli import main
from mmseg_cag.storage.files import digest

pytestmark = pytest.mark.core


@pytest.fixture(autouse=True)
def _released_files(tmp_path):
    shutil.copytree(Path(__file__).parent / 'format1', tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob('*.py'):
        path.write_text(path.read_text().replace('FIXTURE', tmp_path.as_posix()))


@pytest.mark.parametrize('config', ['small.py', 'stopped/resolved_config.py'])
def test_a_run_stopped_inside_a_stage_resumes(config):
    begun = torch.load('stopped/stage1/iter_2.pth')['state_dict']
    train(make_config(Path(config), 'stopped', {'resume': True}))
    assert 'Resuming at iteration 34 of 36' in log_text('stopped')
    assert 'Rebuilding' not in log_text('stopped')
    assert summary('stopped')['phases'][:2] == summary('finished')['phases'][:2]
    # Not bit for bit: another torch or processor rounds, and drops out, differently.
    before, after = (
        sum((state[key] - value).square().sum() for key, value in weights('finished').items())
        for state in (begun, weights('stopped'))
    )
    assert after < 0.2 * before


def test_a_finished_run_resumes_predicts_reports_and_exports():
    before = summary('finished')
    assert main(['predict', 'finished', 'dusk/0.png', '--out', 'out']) == 0
    assert np.mean(np.array(Image.open('out/labels/0.png')) == np.array(Image.open('predicted.png'))) > 0.999
    assert main(['report', 'finished']) == 0
    assert 'Finished: 3 of 3' in Path('finished/report.html').read_text()
    assert main(['export', 'finished', '--out', 'plain']) == 0
    assert same_weights(torch.load('plain/model.pth')['state_dict'], weights('finished', 'stage1'))
    train(make_config(Path('small.py'), 'finished', {'resume': True}))
    assert summary('finished')['phases'] == before['phases']


@pytest.mark.parametrize('name', ['adapt.py', 'adapt_gpu.py'])
def test_a_config_from_the_released_init_builds_the_same_network(name):
    state = MODELS.build(Config.fromfile(name).model).state_dict()
    shapes = {key: list(value.shape) for key, value in state.items()}
    assert digest(shapes) == json.loads(Path('weight_shapes.json').read_text())[name]
