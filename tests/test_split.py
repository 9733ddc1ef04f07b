"""A run knows its data by content: names change nothing, and any other change is told."""

import json
import os
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import (
    BLOB_CLASSES,
    PLAIN,
    SHORT,
    blobs,
    lay_out_blobs,
    log_text,
    make_config,
    paired,
    same_weights,
    save,
    smoke_config,
    summary,
    train,
    weights,
)
from PIL import Image

from mmseg_cag import CAGError
from mmseg_cag.cli import main
from mmseg_cag.datasets import PseudoLabelDataset
from mmseg_cag.datasets.content import Content, Fingerprint, content_order, fingerprint
from mmseg_cag.engine.assessment.evidence import read_evidence
from mmseg_cag.engine.recovery.data_changes import describe_change, same_images
from mmseg_cag.equations.selection import evenly
from mmseg_cag.storage.files import write_bytes
from mmseg_cag.storage.split import ImageSet, read_split
from mmseg_cag.storage.work_dir import WorkDir


def blob_config(work_dir, changes=None):
    """A pair that trains on some of the blobs in the current folder, and validates on `val`."""
    pair = paired('.')
    cfg = smoke_config(work_dir, {**SHORT, 'train_cfg.warmup': None, 'model.decode_head.num_classes': 3, **pair})
    common = dict(type='FolderDataset', metainfo=dict(classes=BLOB_CLASSES, palette=[[0, 0, 0], [9, 9, 9], [99, 9, 9]]))
    training = dict(common, pipeline=pair['train_dataloader.dataset.pipeline'])
    cfg.train_dataloader.dataset = dict(training, data_prefix=dict(img_path='source', seg_map_path='labels'))
    cfg.target_dataloader.dataset.dataset = dict(training, data_prefix=dict(img_path='target'))
    cfg.val_dataloader.dataset = dict(common, pipeline=PLAIN, data_prefix=dict(img_path='val', seg_map_path='truth'))
    cfg.merge_from_dict({'default_hooks.report.pictures': 1, 'resume': True, **(changes or {})})
    return cfg


@pytest.fixture(scope='module')
def _begun(tmp_path_factory):
    folder = tmp_path_factory.mktemp('begun')
    with pytest.MonkeyPatch.context() as patch:
        patch.chdir(folder)
        lay_out_blobs(count=10)
        save(Path('val/0.png'), blobs(50)[0]), save(Path('truth/0.png'), blobs(50)[1])
        train(blob_config('unbroken'))
    return folder


@pytest.fixture
def stopped(_begun, tmp_path):
    """The blobs, and a run on them that was stopped as its stage had been labelled."""
    shutil.copytree(_begun, tmp_path, dirs_exist_ok=True)
    shutil.copytree('unbroken', 'run', ignore=shutil.ignore_patterns('2*_*'))
    for name in ('model.pth', 'result.json', 'assessment.npz'):
        Path('run/stage1', name).unlink()
    return WorkDir('run')


def shuffle_names(*folders):
    """Each file takes another's name, alike in all the folders."""
    for folder in folders:
        os.rename(folder, 'before')
        os.mkdir(folder)
        for old in range(10):
            os.rename(f'before/{old}.png', f'{folder}/{(3 * old + 1) % 10}.png')
        os.rmdir('before')


@pytest.mark.parametrize('work_dir', ['run', 'new'])
def test_other_names_give_the_same_weights_and_scores(stopped, work_dir):
    shuffle_names('source', 'labels', 'target')
    train(blob_config(work_dir))
    assert same_weights(weights(work_dir), weights('unbroken'))
    assert summary(work_dir)['expected']['classes'] == summary('unbroken')['expected']['classes']
    assert read_split(WorkDir(work_dir).split).changes == []
    before, after = (read_evidence(WorkDir(name), 'pretrain').names for name in ('unbroken', work_dir))
    assert after == [f'{(3 * int(name[0]) + 1) % 10}.png' for name in before]


def test_a_run_in_the_order_of_names_resumes_in_that_order_under_other_names(stopped, monkeypatch):
    by_name = {'image_order': 'name'}  # as the config of such a run may say
    with monkeypatch.context() as patch:
        patch.setattr('mmseg_cag.engine.recovery.data_changes.content_order', lambda found: list(range(len(found))))
        train(blob_config('named', by_name))
    assert read_split(WorkDir('named').split).sets['source'].names == [f'{index}.png' for index in range(10)]
    unbroken = weights('named')
    assert not same_weights(unbroken, weights('unbroken'))
    for name in ('model.pth', 'result.json', 'assessment.npz'):
        Path('named/stage1', name).unlink()
    shuffle_names('source', 'labels', 'target')
    train(blob_config('named', by_name))
    assert same_weights(weights('named'), unbroken)


def test_changed_data_is_told_and_measured_again(stopped):
    def held_out():
        source = read_split(stopped.split).sets['source']
        return [source.names[place] for place in source.roles['held_out'].images]

    held, shown = held_out(), read_evidence(stopped, 'pretrain').names[0]
    save(Path('target', shown), blobs(7)[0])
    save(Path('labels/4.png'), 2 - blobs(4)[1])
    for seed in range(10, 20):
        save(Path(f'source/{seed}.png'), blobs(seed)[0]), save(Path(f'labels/{seed}.png'), blobs(seed)[1])
    with pytest.raises(CAGError, match='ran with'):
        train(blob_config('run', {'train_cfg.pretrain.iters': 3}))
    assert stopped.split.read_bytes() == Path('unbroken/split.json').read_bytes(), 'a refused start changes nothing'
    train(blob_config('run'))
    for text in (log_text('run'), stopped.report.read_text()):
        assert f'target data changed during this run: 1 image replaced ({shown})' in text
        assert '10 images added (10.png, 11.png, 12.png, ...); 1 image with other labels (4.png)' in text
    assert held_out() == held, 'the others have been trained on'
    assert read_evidence(stopped, 'pretrain').names == read_evidence(stopped, 'stage1').names
    assert 'stale: source changed' in log_text('run')


def test_corrected_validation_labels_score_every_phase_again(stopped):
    save(Path('truth/0.png'), 2 - blobs(50)[1])
    train(blob_config('run'))
    assert 'validation set has changed: 1 image with other labels' in log_text('run')
    assert same_weights(weights('run'), weights('unbroken'))
    assert summary('run')['phases'][0]['metrics'] != summary('unbroken')['phases'][0]['metrics']


@pytest.mark.parametrize('harm', [Path.unlink, lambda path: path.write_text('{"format": 1, "sets": []}')])
def test_a_lost_split_is_rebuilt(stopped, harm):
    harm(stopped.split)
    train(blob_config('run'))
    assert stopped.split.read_bytes() == Path('unbroken/split.json').read_bytes()
    assert same_weights(weights('run'), weights('unbroken'))


def test_a_copy_resumes_in_itself_and_without_the_pretrained_weights(stopped):
    shutil.rmtree('unbroken')  # which the copy's config names as its work dir
    os.remove('dino.st')
    assert main(['train', 'run/resolved_config.py', '--resume']) == 0
    assert stopped.model('stage1').exists()
    assert not Path('unbroken').exists()


def test_a_run_resumes_when_load_from_has_gone(stopped):
    start = {'load_from': 'unbroken/stage1/model.pth', 'train_cfg.pretrain': None}
    train(blob_config('next', start))
    before, initial = weights('next'), summary('next')['initial']
    shutil.rmtree('unbroken'), shutil.rmtree('next/stage1/pseudo_labels'), os.remove('next/initial/result.json')
    train(blob_config('next', start))
    assert same_weights(weights('next'), before)
    assert summary('next')['initial'] == initial


def test_a_run_without_a_split_keeps_the_order_of_names_and_is_scored_again(tmp_path):
    shutil.copytree(Path(__file__).parent / 'release3', tmp_path, dirs_exist_ok=True)
    config = Path('stopped/resolved_config.py')
    config.write_text(config.read_text().replace('FIXTURE', tmp_path.as_posix()))
    os.rename('target/0.png', 'target/9.png')
    train(make_config(config, 'stopped', {'resume': True}))
    assert 'all phases are scored again' in log_text('stopped')
    assert read_split(Path('stopped/split.json')).sets['source'].names == sorted(os.listdir('source'))
    assert '0.png' not in read_evidence(WorkDir('stopped'), 'pretrain').names
    right = json.loads(Path('unbroken/summary.json').read_text())['expected']['mIoU']
    assert summary('stopped')['expected']['mIoU'] == pytest.approx(right, abs=8)


@pytest.mark.parametrize('seed', range(5))
def test_images_are_found_again_under_any_names(seed):
    random = np.random.default_rng(seed)
    images, labels = (random.integers(count, size=30).astype(str).tolist() for count in (12, 2))
    before = ImageSet([f'{index}.png' for index in range(30)], images, labels)
    assert same_images(before, before) == list(range(30))
    now = replace(before.reordered(random.permutation(30).tolist()), names=before.names)
    order = same_images(before, now)
    assert sorted(order) == list(range(30))
    assert [(now.images[index], now.labels[index]) for index in order] == list(zip(images, labels, strict=True))
    fewer = now.reordered(list(range(29)))
    assert same_images(before, fewer) is None
    assert describe_change(now, fewer) == '1 image removed (29.png)'


@pytest.mark.parametrize('cameras', [2, 3])
def test_a_sample_takes_cameras_whose_files_alternate_in_proportion(cameras):
    images = [blobs(seed)[0] // (1 if seed % cameras else 16) for seed in range(12 * cameras)]
    found = [Content(fingerprint(save(Path(f'{at:02}.png'), image)), None, '') for at, image in enumerate(images)]
    order = content_order(found)
    assert sum(order[place] % cameras == 0 for place in evenly(len(order), 12)) == 12 // cameras


def test_a_sample_of_equally_long_volumes_meets_many_depths():
    files = [Fingerprint(9, np.random.default_rng(seed).bytes(8).hex()) for seed in range(24)]
    found = [Content(file, depth, '') for file in files for depth in range(50)]
    order = content_order(found)
    sample = [found[order[place]] for place in evenly(len(order), 24)]
    assert {content.file for content in sample} == set(files)
    assert len({content.slice // 10 for content in sample}) == 5


def test_a_fingerprint_sees_one_pixel_or_colour_of_a_large_png():
    pixels = np.random.default_rng(0).integers(0, 256, (400, 400), np.uint8)
    changed, coloured = pixels.copy(), [Image.fromarray(pixels) for _ in range(2)]
    changed[200, 200] ^= 1
    for level, picture in enumerate(coloured):
        picture.putpalette([level] * 768)
    pictures = [pixels, pixels, changed, *coloured]
    digests = [fingerprint(save(Path(f'{at}.png'), picture, compress_level=0)) for at, picture in enumerate(pictures)]
    assert [digests.index(digest) for digest in digests] == [0, 0, 2, 3, 4]


def test_known_labels_and_stored_labels_follow_a_new_order():
    lay_out_blobs(count=4)
    save(Path('few/1.png'), blobs(101)[1]), save(Path('few/2.png'), blobs(102)[1])
    common = dict(type='FolderDataset', metainfo=dict(classes=BLOB_CLASSES), pipeline=PLAIN)
    labelled = dict(common, data_prefix=dict(img_path='target', seg_map_path='few'), partial=True)
    target = PseudoLabelDataset(dict(common, data_prefix=dict(img_path='target')), labelled)
    target.reorder([2, 0, 3, 1])
    assert {place: Path(info['seg_map_path']).name for place, info in target.known.items()} == {0: '2.png', 3: '1.png'}
    assert Path(target.labelled.get_data_info(0)['img_path']).name == '2.png'
    assert target.label_path(Path(), 2).name == '3.png.png'
    assert torch.equal(target.images_only([PLAIN[0], PLAIN[2]])[2]['inputs'], target[2]['inputs'])


def test_the_longest_names_have_pseudo_labels_of_their_own():
    for letter in 'ab':
        save(Path('target', 'é' * 125 + f'{letter}.png'), blobs(0)[0])
    target = PseudoLabelDataset(dict(type='FolderDataset', data_prefix=dict(img_path='target'), pipeline=PLAIN))
    for index in range(2):
        write_bytes(target.label_path(Path('stage'), index), b'')
    assert len(os.listdir('stage')) == 2
    with pytest.raises(CAGError, match='Shorten its name'):
        write_bytes(Path('x' * 256), b'')
