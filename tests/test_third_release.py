"""The two promises for the release whose default is a pair of networks. It wrote tests/release3 from generated data."""

import os
import shutil
from importlib import metadata
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import log_text, make_config, same_weights, summary, train, weights, write_tiny_dino
from PIL import Image

import mmseg_cag
from mmseg_cag.api.existing_model import adapt_model
from mmseg_cag.cli import main

pytestmark = pytest.mark.core


@pytest.fixture(autouse=True)
def _released_files(tmp_path):
    shutil.copytree(Path(__file__).parent / 'release3', tmp_path, dirs_exist_ok=True)
    for path in tmp_path.rglob('*.py'):
        path.write_text(path.read_text().replace('FIXTURE', tmp_path.as_posix()))
    write_tiny_dino('dino.st', depth=1)


def test_the_default_resumes_inside_its_stage_on_the_images_that_it_began_with():
    begun = torch.load('stopped/stage1/iter_2.pth')['state_dict']
    train(make_config(Path('tiny.py'), 'stopped', {'resume': True}))
    assert 'Resuming at iteration 62 of 64' in log_text('stopped')
    assert 'Rebuilding' not in log_text('stopped')
    assert 'Keeping the stored pseudo-labels of 4 of 4' in log_text('stopped')
    if any(metadata.distributions(name='onedl-mmsegmentation')):
        return  # on the fork, that release itself does not reach the stored weights
    unbroken = torch.load('unbroken/model.pth')['state_dict']
    before, after = (
        sum((state[key].float() - value.float()).square().sum() for key, value in unbroken.items())
        for state in (begun, weights('stopped'))
    )
    assert after < 0.2 * before  # not bit for bit: another torch or processor rounds differently
    assert summary('stopped')['expected']['mIoU'] == pytest.approx(summary('unbroken')['expected']['mIoU'], abs=2)


def test_a_new_run_of_its_config_takes_the_images_that_it_took():
    train(make_config(Path('tiny.py'), 'new', {'train_cfg.pretrain.iters': 2}))
    now, then = (sorted(os.listdir(f'{run}/stage1/pseudo_labels')) for run in ('new', 'stopped'))
    assert now == then
    now, then = (np.load(f'{run}/class_counts.npz')['pixels'] for run in ('new', 'stopped'))
    assert np.array_equal(now, then)


def test_the_small_network_predicts_as_it_did_and_reports():
    predicted = mmseg_cag.load('small').predict('target/0.png')
    assert np.mean(predicted == np.array(Image.open('predictions/labels/0.png'))) > 0.995
    assert main(['report', 'small']) == 0
    assert 'about {mIoU:.0f}'.format(**summary('small')['expected']) in Path('small/report.html').read_text()


def test_the_work_dir_of_adapt_resumes_and_scores():
    before = torch.load('adapted/adapted.pth')['state_dict']
    options = {'train_cfg.num_stages': 1, 'train_cfg.warmup.iters': 0, 'train_cfg.stage.iters': 2}
    adapt_model('small', target_images='target', work_dir='adapted', resume=True, cfg_options=options)
    assert same_weights(before, torch.load('adapted/adapted.pth')['state_dict'])
    assert mmseg_cag.score('adapted', 'source', 'labels').images == 10


def test_an_adapted_pair_is_judged_by_its_networks_from_before_the_stages():
    Path('next').mkdir(), Path('next/adapt.py').write_text('# mine')
    options = {'train_cfg.num_stages': 1, 'train_cfg.stage.iters': 1, 'train_cfg.warmup': None, 'randomness.seed': 0}
    options |= {'default_hooks.assessment.images': 3, 'default_hooks.trust.images': 2, 'default_hooks.report': None}
    adapt_model('small', target_images='target', work_dir='next', cfg_options=options)
    torch.testing.assert_close(
        *(torch.load(path)['state_dict'] for path in ('next/source_only.pth', 'small/pretrain/model.pth'))
    )
    assert summary('next')['expected']['mIoU'] == pytest.approx(summary('small')['expected']['mIoU'], abs=7)
    assert Path('next/adapt.1.py').read_text() == '# mine'
