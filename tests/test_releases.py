"""What each release stored still opens. Each folder here was written by its release, from generated images."""

import json
import runpy
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    BLOB_CLASSES,
    BLOB_FOLDERS,
    log_text,
    make_config,
    provide_dino,
    same_weights,
    summary,
    train,
    weights,
    write_tiny_dino,
)
from mmengine.config import Config
from PIL import Image

import mmseg_cag
from mmseg_cag.api.configs import load_config
from mmseg_cag.api.existing_model import adapt_model
from mmseg_cag.cli import main
from mmseg_cag.engine.running.domains import Domains
from mmseg_cag.storage.migration import STORED_MODEL, migrate_config

pytestmark = pytest.mark.core
HERE = Path(__file__).parent
# The release whose images each one ran on.
IMAGES = {'format1': 'format1', 'release2': 'format1', 'release3': 'release3', 'release4': 'release3'}


def unpack(release):
    """Into the current folder, which takes the place of ``FIXTURE`` in the stored paths."""
    shutil.copytree(HERE / release, '.', dirs_exist_ok=True)
    for name in ('day', 'dusk', 'masks', 'source', 'labels', 'target'):
        if (images := HERE / IMAGES[release] / name).exists():
            shutil.copytree(images, name, dirs_exist_ok=True)
    for pattern in ('*.py', '*.json', '.mmseg-cag-predictions'):
        for path in Path().rglob(pattern):
            path.write_text(path.read_text().replace('FIXTURE', Path.cwd().as_posix()))
    write_tiny_dino('dino.st', depth=1)


def agreement(labels, path):
    return np.mean(labels == np.array(Image.open(path)))


def distance(first, second):
    return sum((first[key].float() - value.float()).square().sum() for key, value in second.items())


def resume(config, work_dir='stopped'):
    train(make_config(Path(config), work_dir, {'resume': True}))
    return log_text(work_dir)


@pytest.mark.parametrize(
    ('release', 'run', 'phase', 'predicted'),
    [
        ('format1', 'finished', None, 'predicted.png'),
        ('release2', 'adapted', None, 'predicted.png'),
        ('release3', 'small', None, 'predictions/labels/0.png'),
        ('release4', 'finished', None, 'predictions/labels/0.png'),
        ('release4', 'finished', 'pretrain', 'pretrain.png'),
        ('release4', 'finished', 'stage1', 'stage1.png'),
        ('release4', 'model.cag', None, 'predictions/labels/0.png'),
    ],
)
def test_a_stored_model_predicts_what_its_release_predicted(release, run, phase, predicted):
    unpack(release)
    image = 'dusk/0.png' if Path('dusk').exists() else 'target/0.png'
    assert agreement(mmseg_cag.load(run, phase=phase).predict(image), predicted) > 0.999


@pytest.mark.parametrize('config', sorted(HERE.glob('*/*/resolved_config.py')), ids=lambda path: str(path.parts[-3:-1]))
def test_every_finished_phase_reports_and_exports(config):
    release, run = config.parts[-3:-1]
    unpack(release)
    image = 'dusk/0.png' if Path('dusk').exists() else 'target/0.png'
    assert main(['report', run]) == 0
    for phase in (path.parent.name for path in Path(run).glob('*/model.pth')):
        assert phase == 'corrected' or phase in Path(run, 'report.html').read_text()
        assert main(['export', run, '--phase', phase, '--out', f'{phase}.cag']) == 0
        right = mmseg_cag.load(run, phase=phase).predict(image)
        assert np.array_equal(mmseg_cag.load(f'{phase}.cag').predict(image), right)


def test_a_finished_run_exports_for_mmseg_and_resumes_to_the_same_summary():
    unpack('format1')
    before = summary('finished')
    assert main(['export', 'finished', '--out', 'plain']) == 0
    assert same_weights(torch.load('plain/model.pth')['state_dict'], weights('finished', 'stage1'))
    resume('finished/resolved_config.py', 'finished')
    assert summary('finished')['phases'] == before['phases']


@pytest.mark.parametrize(
    ('release', 'config', 'unbroken', 'place'),
    [
        ('format1', 'stopped/resolved_config.py', 'finished/stage1', '34 of 36'),
        ('release3', 'stopped/resolved_config.py', 'unbroken', '62 of 64'),
        ('release4', 'stopped/resolved_config.py', 'finished/stage1', '62 of 64'),
        ('release4', 'tiny.py', 'finished/stage1', '62 of 64'),
    ],
)
def test_a_run_stopped_inside_a_stage_resumes(release, config, unbroken, place, monkeypatch):
    # The unbroken runs gave both networks the same source crops. Today's batches resume in test_pair.py.
    monkeypatch.setattr(Domains, 'uncached_pool', property(lambda _: None, lambda *_: None), raising=False)
    unpack(release)
    begun, right = (torch.load(path)['state_dict'] for path in ('stopped/stage1/iter_2.pth', f'{unbroken}/model.pth'))
    log = resume(config)
    assert f'Resuming at iteration {place}' in log
    # Without a split.json nothing shows that the anchors and labels are of these images, so they are made again.
    assert ('Rebuilding' in log) == (release != 'release4')
    assert 'Resuming with another' not in log
    # Not bit for bit: another torch or processor rounds, and drops out, differently.
    assert distance(weights('stopped'), right) < 0.2 * distance(begun, right)


def test_the_call_of_adapt_that_began_a_run_goes_on_with_it(monkeypatch):
    """That release planned three stages where today's plans two, and stored no arguments."""
    unpack('release4')
    provide_dino(monkeypatch, '.')
    shutil.copy('adapt.py', 'stopped')
    tiny = {key: value for key, value in runpy.run_path('tiny.py').items() if not key.startswith('_')}
    call = dict(BLOB_FOLDERS, classes=BLOB_CLASSES, work_dir='stopped', cfg_options=tiny)
    with pytest.raises(mmseg_cag.CAGError, match='already holds a run'):
        mmseg_cag.adapt(**call, effort='quick')
    mmseg_cag.adapt(**call)
    assert 'Resuming at iteration 62 of 64' in log_text('stopped')


def test_a_stopped_run_goes_on_without_its_retired_parts_and_says_so():
    unpack('release2')
    log = resume('stopped/resolved_config.py')
    assert 'Resuming at iteration 32 of 34' in log
    assert 'no longer has SecondOpinion or CalibrationHook or VerdictHook' in log
    assert [phase['name'] for phase in summary('stopped')['phases']] == ['pretrain', 'stage1']


def test_a_config_whose_base_is_retired_says_how_to_go_on():
    unpack('format1')
    with pytest.raises(mmseg_cag.CAGError, match='folders_cpu.py.*init` again.*resolved_config.py'):
        load_config(Path('adapt.py'))


def test_the_config_that_init_wrote_without_dinov2_still_trains():
    unpack('release4')
    short = {'train_cfg.pretrain.iters': 1, 'train_cfg.stage.iters': 1, 'train_cfg.num_stages': 1}
    train(make_config(Path('adapt_offline.py'), 'run', {**short, 'default_hooks.report': None}))
    assert summary('run')['chosen'] == 'stage1'


def test_retired_keys_are_dropped_and_the_model_is_remembered_as_it_was_stored():
    unpack('release4')
    path = Path('finished/resolved_config.py')
    today = load_config(path)
    path.write_text(path.read_text() + "model['winograd'] = False\nrecipe_revision = 2\n")
    found = load_config(path).to_dict()
    assert found.pop(STORED_MODEL) == Config.fromfile(path).model != today.model
    assert found == today.to_dict()
    assert agreement(mmseg_cag.load('finished').predict('target/0.png'), 'predictions/labels/0.png') > 0.999


def test_todays_configs_need_no_migration():
    for path in Path(mmseg_cag.config_path('cag')).rglob('*.py'):
        assert migrate_config(Config.fromfile(path)).to_dict() == Config.fromfile(path).to_dict(), path


def test_a_phase_that_was_chosen_on_evidence_stays_chosen_until_the_run_trains_further():
    unpack('release2')
    stored = {**summary('finished'), 'chosen': 'pretrain'}
    Path('finished/summary.json').write_text(json.dumps(stored))
    resume('finished/resolved_config.py', 'finished')
    assert summary('finished')['verdict'] == stored['verdict']
    assert main(['export', 'finished', '--out', 'plain']) == 0
    assert same_weights(torch.load('plain/model.pth')['state_dict'], weights('finished', 'pretrain'))
    train(make_config(Path('finished/resolved_config.py'), 'finished', {'resume': True, 'train_cfg.num_stages': 2}))
    assert summary('finished')['chosen'] == 'stage2'


def test_stored_predictions_count_as_done(capsys):
    unpack('release4')
    assert main(['predict', 'finished', 'target', '--out', 'predictions']) == 0
    assert '6 more were already done' in capsys.readouterr().out


def test_stored_answers_give_their_score_and_correction_again():
    unpack('release4')
    before = summary('finished')
    shutil.rmtree('finished/corrected')
    assert main(['answer', 'finished']) == 0
    assert summary('finished')['answers']['count'] == before['answers']['count']
    expected = summary('finished')['expected']  # the stored one was averaged with the label-free score
    assert expected['low'] < before['expected']['mIoU'] < expected['high']
    assert agreement(mmseg_cag.load('finished').predict('target/0.png'), 'predictions/labels/0.png') > 0.995


@pytest.mark.parametrize(
    ('release', 'given', 'target'), [('release2', 'finished', 'dusk'), ('release3', 'small', 'target')]
)
def test_the_work_dir_of_adapt_resumes(release, given, target):
    unpack(release)
    before = torch.load('adapted/adapted.pth')['state_dict']
    options = {'train_cfg.num_stages': 1, 'train_cfg.warmup.iters': 0, 'train_cfg.stage.iters': 2}
    adapt_model(given, target_images=target, work_dir='adapted', resume=True, cfg_options=options)
    assert same_weights(before, torch.load('adapted/adapted.pth')['state_dict'])


def test_an_adapted_pair_is_judged_by_its_networks_from_before_the_stages():
    unpack('release3')
    Path('next').mkdir(), Path('next/adapt.py').write_text('# mine')
    options = {'train_cfg.num_stages': 1, 'train_cfg.stage.iters': 1, 'train_cfg.warmup': None, 'randomness.seed': 0}
    options |= {'default_hooks.assessment.images': 3, 'default_hooks.trust.images': 2, 'default_hooks.report': None}
    adapt_model('small', target_images='target', work_dir='next', cfg_options=options)
    torch.testing.assert_close(
        *(torch.load(path)['state_dict'] for path in ('next/source_only.pth', 'small/pretrain/model.pth'))
    )
    assert summary('next')['expected']['mIoU'] == pytest.approx(summary('small')['expected']['mIoU'], abs=7)
    assert Path('next/adapt.1.py').read_text() == '# mine'
