"""Whatever a user does to a work dir, what comes out is made from what is there now."""

import csv
import json
import random
import shutil
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    BLOB_CLASSES,
    BLOB_FOLDERS,
    PLAIN,
    at,
    blobs,
    lay_out_blobs,
    save,
    smoke_config,
    summary,
    train,
    weights,
    write_tiny_dino,
)
from PIL import Image

import mmseg_cag
from mmseg_cag import CAGError
from mmseg_cag.answers import pool
from mmseg_cag.api.answering import open_learner
from mmseg_cag.api.arguments import arguments_of
from mmseg_cag.api.existing_model import adapt_model
from mmseg_cag.api.suggesting import suggest
from mmseg_cag.cli import main
from mmseg_cag.formats.annotations.labelme import labelme_page
from mmseg_cag.models.familiar_view import ImageView
from mmseg_cag.planning.inputs import TargetInputs
from mmseg_cag.storage.answers import AnswerFile, read_answers, write_answers
from mmseg_cag.storage.origin import changed_inputs

SIDE, SEEDS = 32, (100, 101, 102)
PROBE = blobs(7, SIDE)[0]
BRIEF = {'train_cfg.num_stages': 1, 'train_cfg.stage.iters': 1, 'train_cfg.warmup': None, 'randomness.seed': 0}
BRIEF |= {'default_hooks.report': None, 'default_hooks.anchors.modes': 1, 'default_hooks.assessment.images': 2}


def lay_out(folder, seeds):
    """Numbered in order, so that any change gives the later images other names."""
    shutil.rmtree(folder, ignore_errors=True)
    for number, seed in enumerate(seeds):
        save(Path(f'{folder}/{number}.png'), blobs(seed, SIDE)[0])


def train_on(stages=1, iters=1, **changes):
    """Its config has relative paths, so a copy of the whole folder is a run of its own."""

    def folder(**prefixes):
        steps = PLAIN if 'seg_map_path' in prefixes else PLAIN[::2]
        metainfo = dict(classes=BLOB_CLASSES)
        return dict(_delete_=True, type='FolderDataset', data_prefix=prefixes, metainfo=metainfo, pipeline=steps)

    settings = {
        'train_dataloader.dataset': folder(img_path='source', seg_map_path='labels'),
        'target_dataloader.dataset.dataset': {**folder(img_path='target'), 'pipeline': PLAIN},
        'model.decode_head.num_classes': 3,
        'test_pipeline': PLAIN[::2],
        **dict.fromkeys(f'{kind}_{key}' for kind in ('val', 'test') for key in ('dataloader', 'cfg', 'evaluator')),
        **{'train_cfg.pretrain.iters': 4, 'train_cfg.warmup': None, 'train_cfg.num_stages': stages},
        **{'train_cfg.stage.iters': 1, f'train_cfg.stage{stages}': dict(iters=iters)},
        **{'default_hooks.report': None, 'resume': True},
    }
    train(smoke_config('run', settings | changes))


def answered(rows):
    """This person calls the discs bars, and tells the classes by their colours."""
    red = [np.array(Image.open(row['image']))[row['y'], row['x'], 0] > 120 for row in rows]
    return [{**row, 'class': 'bar' if is_red else 'background'} for row, is_red in zip(rows, red, strict=True)]


def probabilities(model='run', phase=None):
    return mmseg_cag.load(model, phase).predict(PROBE, probabilities=True)


@pytest.fixture(scope='module')
def _answered_folder(tmp_path_factory):
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder := tmp_path_factory.mktemp('origins'))
        patch.setattr(pool, '_POINTS', 900)
        lay_out('source', range(3)), lay_out('target', SEEDS)
        for seed in range(3):
            save(Path(f'labels/{seed}.png'), blobs(seed, SIDE)[1])
        train_on()
        mmseg_cag.answer('run', answered(mmseg_cag.ask('run', 6)))
    return folder


@pytest.fixture
def run(_answered_folder, monkeypatch):
    monkeypatch.setattr(pool, '_POINTS', 900)
    shutil.copytree(_answered_folder, '.', dirs_exist_ok=True)
    return Path('run')


class User:
    """Acts on ``run``, and notes what a model should now be made from."""

    def __init__(self, seed):
        self.random, self.target, self.seen = random.Random(seed), list(SEEDS), list(SEEDS)
        self.stages, self.trainings, self.trained_on = 1, 0, set(SEEDS)
        self.answers = read_answers(Path('run/answers/answers.json')).answers
        self.fitted = None, None
        self.note_a_fit()

    def note_a_fit(self):
        """A correction rests on the target as it was when its own inputs last changed."""
        if (inputs := (self.trainings, self.trained_on, self.answers)) != self.fitted[0]:
            self.fitted = inputs, list(self.target)

    def answer(self):
        rows = answered(mmseg_cag.ask('run', 2))
        assert mmseg_cag.answer('run', rows).answers['count'] == len(self.answers) + 2
        self.answers = [*self.answers, *read_answers(Path('run/answers/answers.json')).answers[-2:]]
        self.note_a_fit()

    def undo_and_kill_the_server(self):
        self.answers = self.answers[:-1] or self.answers
        with open_learner('run') as learner:
            learner.replace_answers(self.answers)

    def resume(self, **changes):
        train_on(self.stages, **changes)
        self.trained_on = set(self.target)

    def add_a_stage(self):
        self.stages, self.trainings = self.stages + 1, self.trainings + 1
        self.resume()

    def train_the_last_stage_again(self):
        shutil.rmtree(f'run/stage{self.stages}')
        self.trainings += 1
        self.resume(**{'optim_wrapper.optimizer.weight_decay': 0.1 * self.trainings})

    def renumber(self):
        self.target = self.random.sample(self.target, len(self.target))
        lay_out('target', self.target)

    def replace_an_image(self):
        self.seen.append(self.seen[-1] + 1)
        self.target = [*self.random.sample(self.target, len(self.target) - 1), self.seen[-1]]
        lay_out('target', self.target)

    def damage_what_can_be_rebuilt(self):
        Path('run', self.random.choice(['corrected/model.pth', 'corrected/result.json'])).write_bytes(b'{')
        Path('run/answers/pool.npz').write_bytes(b'')
        self.fitted = None, None

    def fresh_build(self):
        """From the phases, the images and the answers alone."""
        shutil.rmtree('fresh', ignore_errors=True)
        shutil.copytree('run', 'fresh/run', ignore=shutil.ignore_patterns('answers', 'corrected'))
        with pytest.MonkeyPatch.context() as patch:
            patch.chdir('fresh')
            write_answers(Path('run/answers/answers.json'), AnswerFile(self.answers))
            lay_out('target', self.seen)
            with open_learner('run'):
                lay_out('target', self.fitted[1])
            return probabilities()

    def take_the_model(self):
        if self.random.random() < 0.5:
            Path('model.cag').unlink(missing_ok=True)
            assert main(['export', 'run', '--out', 'model.cag']) == 0
            segmenter = mmseg_cag.load('model.cag')
        else:
            segmenter = mmseg_cag.load('run')
        self.note_a_fit()
        state = segmenter.model.state_dict()
        assert all(torch.equal(state[key], value) for key, value in weights('run', f'stage{self.stages}').items())
        assert summary('run')['answers']['count'] == len(self.answers)
        assert np.abs(segmenter.predict(PROBE, probabilities=True) - self.fresh_build()).max() < 1e-4


ACTIONS = ['answer', 'undo_and_kill_the_server', 'resume', 'add_a_stage', 'train_the_last_stage_again', 'renumber']
ACTIONS += ['replace_an_image', 'replace_an_image', 'damage_what_can_be_rebuilt']


@pytest.mark.parametrize('seed', range(3))
def test_any_sequence_of_actions_gives_the_model_of_a_fresh_build(run, seed):
    user = User(seed)
    for action in user.random.sample(ACTIONS, len(ACTIONS)):
        getattr(user, action)()
        if user.random.random() < 0.3:
            user.take_the_model()
    user.take_the_model()


def test_an_answer_means_the_same_after_its_image_has_gone(run):
    def looks():
        with open_learner(run) as learner:
            rows = learner.observations().rows
            return learner.pool.logits[rows], learner.pool.first[rows], len(learner.fit().validation)

    before, corrected = looks(), probabilities()
    lay_out('target', (200, 201))
    assert mmseg_cag.answer(run).answers['count'] == 6
    assert np.array_equal(probabilities(), corrected)
    after = looks()
    torch.testing.assert_close(before[:2], after[:2])
    assert (before[2], after[2]) == (6, 0), 'they say nothing of the score on the new images'


def test_a_model_has_the_answers_of_a_page_that_is_still_open(run):
    before, stored = probabilities(), (run / 'corrected/model.pth').read_bytes()
    with open_learner(run) as learner:
        learner.replace_answers(learner.stored.answers[:3])
        during = probabilities()
        assert (run / 'corrected/model.pth').read_bytes() == stored
    assert np.abs(during - before).max() > 1e-3
    assert np.array_equal(during, probabilities(phase='corrected'))


def test_answers_that_cannot_be_applied_are_not_left_out(run):
    train_on(stages=2)
    shutil.rmtree('target')
    with pytest.raises(CAGError, match='cannot be applied to stage2.*--phase stage2'):
        mmseg_cag.load(run)
    assert mmseg_cag.load(run, 'stage2').model.correction is None


def test_a_finished_run_does_not_pass_over_corrected_labels(run):
    split = (run / 'split.json').read_bytes()
    save(Path('labels/1.png'), 2 - blobs(1, SIDE)[1])
    with pytest.raises(CAGError, match=r'1 image with other labels \(1.png\).*has finished'):
        train_on()
    assert (run / 'split.json').read_bytes() == split


def test_a_released_correction_holds_until_its_phase_has_other_weights():
    for folder in ('release3/target', 'release4/finished'):
        shutil.copytree(Path(__file__).parent / folder, Path(folder).name)
    config = Path('finished/resolved_config.py')
    config.write_text(config.read_text().replace('FIXTURE', Path.cwd().as_posix()))
    write_tiny_dino('dino.st', depth=1)
    stored = Path('finished/corrected/model.pth').read_bytes()
    assert mmseg_cag.load('finished').trained.phase == 'corrected'
    assert Path('finished/corrected/model.pth').read_bytes() == stored
    shutil.copy('finished/pretrain/model.pth', 'finished/stage1/model.pth')
    state = mmseg_cag.load('finished').model.state_dict()
    assert 'correction.bias' in state
    assert torch.equal(state[key := 'decode_head.conv_seg.weight'], weights('finished', 'pretrain')[key])


def test_no_question_or_suggestion_is_about_a_copy_of_a_validation_image(run):
    save(Path('val/copy.png'), blobs(101, SIDE)[0]), save(Path('val_labels/copy.png'), blobs(101, SIDE)[1])
    folders = dict(img_path='val', seg_map_path='val_labels')
    val = dict(type='FolderDataset', data_prefix=folders, metainfo=dict(classes=BLOB_CLASSES), pipeline=PLAIN)
    with open(run / 'resolved_config.py', 'a') as file:
        file.write(f'\nval_dataloader = dict(dataset={val})\n')
    assert {Path(row['image']).name for row in mmseg_cag.ask(run, 20)} == {'0.png', '2.png'}
    assert {path.name for path in suggest(run, 3)} == {'0.png', '2.png'}


def test_ask_writes_over_nothing_that_was_typed(run):
    mmseg_cag.ask(run, 2, 'questions.csv')
    header, *rows = Path('questions.csv').read_text().splitlines()
    Path('questions.csv').write_text(text := f'{header},mine\n{rows[0]},bar\n{rows[1]},')
    with pytest.raises(CAGError, match='holds answers that have not been added'):
        mmseg_cag.ask(run, 2, 'questions.csv')
    Path('questions.csv').write_text(text := text.replace(',bar', ',look again'))
    mmseg_cag.ask(run, 2, 'questions.csv')
    assert Path('questions.1.csv').read_text() == text
    with pytest.raises(CAGError, match='at most 2,000'):
        mmseg_cag.ask(run, 1995)


def test_score_leaves_out_the_images_that_were_trained_on(run):
    for folder, seeds in (('mixed', (0, 100, 2, 200)), ('new', (100, 200))):
        lay_out(folder, seeds)
        for number, seed in enumerate(seeds):
            save(Path(f'{folder}_labels/{number}.png'), blobs(seed, SIDE)[1])
    assert main(['export', 'run', '--out', 'model.cag']) == 0
    right = mmseg_cag.score(run, 'new', 'new_labels')
    assert right.answers == sum(
        '0.png' in one.point.image for one in read_answers(run / 'answers/answers.json').answers
    )
    for model in (run, 'model.cag'):
        found = mmseg_cag.score(model, 'mixed', 'mixed_labels')
        assert (found.images, found.confusion, found.trained_on) == (2, right.confusion, False)
    assert mmseg_cag.score('model.cag', 'source', 'labels').trained_on


def test_labelled_target_images_and_ignored_names_travel_in_a_model_file(run):
    for seed in range(2):
        page = labelme_page(blobs(100 + seed, SIDE)[1], ['background', 'disc', 'old/bar'], f'{seed}.png')
        Path(at(f'drawn/{seed}.json')).write_text(json.dumps({**page, 'flags': {}}))
    Path(at('few/0.json')).write_bytes(Path('drawn/0.json').read_bytes())
    labelled = dict(type='FolderDataset', data_prefix=dict(img_path='target', seg_map_path='few'), pipeline=PLAIN)
    labelled |= dict(metainfo=dict(classes=BLOB_CLASSES), label_format='labelme', ignore_values=['old/bar'])
    train_on(stages=2, **{'target_dataloader.dataset.labelled': {**labelled, 'partial': True}})
    assert main(['export', 'run', '--out', 'model.cag']) == 0
    own, sent = (mmseg_cag.score(model, 'target', 'drawn') for model in (run, 'model.cag'))
    assert (sent.images, sent.confusion) == (1, own.confusion)
    adapt_model('model.cag', target_images='target', work_dir='next', scale_from='files', cfg_options=BRIEF)
    assert np.sum(mmseg_cag.score('next', 'target', 'drawn').confusion) == np.sum(sent.confusion)
    assert np.sum(sent.confusion) == pytest.approx(np.sum(blobs(101, SIDE)[1] != 2), abs=20)


def test_the_review_lists_no_image_that_has_gone(run):
    assert main(['predict', 'run', 'target', '--out', 'out']) == 0
    Path('target/0.png').unlink(), Path('target/1.png').rename('target/9.png')
    assert main(['predict', 'run', 'target', '--out', 'out']) == 0
    rows = csv.DictReader(Path('out/review.csv').read_text().splitlines())
    assert sorted(row['image'] for row in rows) == ['2.png', '9.png']


def test_adapt_passes_on_the_answers_and_resumes_only_with_its_own_arguments(run):
    lay_out('fog', (200, 201))
    shutil.rmtree(run / 'answers/tiles')  # as an earlier release left it
    flags = dict(target_images='fog', work_dir='next', source_free=True, cfg_options=BRIEF)
    assert adapt_model(run, **flags).summary['answers']['count'] == 6
    assert mmseg_cag.load('next').model.correction is not None
    assert np.array_equal(probabilities('next', 'initial'), probabilities(phase='stage1'))
    assert mmseg_cag.score('next', 'source', 'labels', phase='initial').trained_on
    for change, words in (
        ({'target_labels': 'labels'}, '--target-labels changed'),
        ({'source_free': False}, '--source-free changed'),
        ({'effort': 'quick'}, '--effort changed'),
        ({'cfg_options': {**BRIEF, 'optim_wrapper.optimizer.weight_decay': 0.5}}, 'different optim_wrapper'),
    ):
        with pytest.raises(CAGError, match=words):
            adapt_model(run, **flags | change, resume=True)
    adapt_model(run, **flags | {'target_images': [Path('fog').resolve()]}, resume=True)
    shutil.copy(run / 'pretrain/model.pth', run / 'stage1/model.pth')
    with pytest.raises(CAGError, match='checkpoint changed'):
        adapt_model(run, **flags, resume=True)


def test_a_model_file_teaches_its_correction_and_says_that_nothing_checks_the_result(run, capsys):
    mmseg_cag.answer(run, answered(mmseg_cag.ask(run, 30)))
    assert main(['export', 'run', '--out', 'model.cag']) == 0
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr('mmseg_cag.api.source_free.familiar_view', lambda *_: ImageView())
        adapt_model('model.cag', target_images='target', work_dir='next', cfg_options=BRIEF)
    assert 'nothing shows whether the adapted model is better' in capsys.readouterr().err
    made = np.array(Image.open('next/model_labelled/0.png'))
    corrected, plain = (mmseg_cag.load(run, phase).predict('target/0.png') for phase in (None, 'stage1'))
    assert np.mean(made == corrected) > max(0.85, np.mean(made == plain))


def test_a_suggestion_that_was_corrected_since_changes_the_arguments(run):
    suggest(run, 2, 'todo')
    inputs, page = TargetInputs(target_images='target', target_labels='todo'), min(Path('todo').glob('*.json'))
    before = arguments_of(inputs)
    page.write_text(json.dumps({**json.loads(page.read_text()), 'flags': {}}))
    assert changed_inputs(before, arguments_of(inputs)) == ['the labels that were left out']


def test_adapt_in_python_refuses_other_arguments():
    lay_out_blobs()
    options = {'train_cfg.pretrain.iters': 1, **BRIEF, 'train_cfg.num_stages': 0}
    flags = dict(BLOB_FOLDERS, classes=BLOB_CLASSES, work_dir='run', cfg_options=options)
    mmseg_cag.adapt(**flags)
    with pytest.raises(CAGError, match='--target-bands changed'):
        mmseg_cag.adapt(**flags, target_bands=[3, 2, 1])
