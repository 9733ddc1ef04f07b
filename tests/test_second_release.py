"""The two promises for the second release, which wrote tests/release2 from the generated scenes in tests/format1."""

import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import log_text, make_config, same_weights, summary, train, weights
from PIL import Image

import mmseg_cag
from mmseg_cag.api.existing_model import adapt_model
from mmseg_cag.cli import main

pytestmark = pytest.mark.core


@pytest.fixture(autouse=True)
def _released_files(tmp_path):
    shutil.copytree(Path(__file__).parent / 'release2', tmp_path, dirs_exist_ok=True)
    for name in ('day', 'dusk', 'masks'):
        shutil.copytree(Path(__file__).parent / 'format1' / name, tmp_path / name)
    for path in tmp_path.rglob('*.py'):
        path.write_text(path.read_text().replace('FIXTURE', tmp_path.as_posix()))


def test_a_run_with_a_second_opinion_resumes_inside_its_stage():
    begun = torch.load('stopped/stage1/iter_2.pth')['state_dict']
    train(make_config(Path('small.py'), 'stopped', {'resume': True}))
    assert 'Resuming at iteration 32 of 34' in log_text('stopped')
    assert 'Rebuilding' not in log_text('stopped')
    before, after = (
        sum((state[key] - value).square().sum() for key, value in weights('finished').items())
        for state in (begun, weights('stopped'))
    )
    assert after < 0.2 * before  # not bit for bit: another torch or processor rounds differently


def test_the_work_dir_of_adapt_serves_every_command():
    assert np.mean(mmseg_cag.load('adapted').predict('dusk/0.png') == np.array(Image.open('predicted.png'))) > 0.999
    assert main(['predict', 'adapted', 'dusk', '--probabilities']) == main(['report', 'adapted']) == 0
    assert mmseg_cag.score('adapted', 'day', 'masks').images == 3
    before, chosen = torch.load('adapted/adapted.pth')['state_dict'], summary('adapted')['chosen']
    options = {'train_cfg.num_stages': 1, 'train_cfg.warmup': None, 'train_cfg.stage.iters': 2}
    adapt_model('finished', target_images='dusk', work_dir='adapted', resume=True, cfg_options={
        **options, 'default_hooks.anchors.opinion': None
    })  # fmt: skip
    assert summary('adapted')['chosen'] == chosen
    assert same_weights(before, torch.load('adapted/adapted.pth')['state_dict'])
