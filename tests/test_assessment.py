"""How good a model is, and where to look: the expected score, review.csv, probabilities and `score`."""

import csv
import json
import math
import shutil
from dataclasses import replace
from pathlib import Path

import numpy as np
import pytest
import tifffile
import torch
import torch.nn.functional as F
from helpers import BLOB_CLASSES, BLOB_FOLDERS, blobs, log_text, save, summary
from mmengine.config import Config
from PIL import Image

import mmseg_cag
from mmseg_cag.api.initialising import init
from mmseg_cag.api.scoring import bootstrap_gain
from mmseg_cag.api.suggesting import suggest
from mmseg_cag.cli import main
from mmseg_cag.datasets import FolderDataset
from mmseg_cag.datasets.transforms import load_label
from mmseg_cag.engine.assessment.confidence import Confidence
from mmseg_cag.engine.assessment.estimate import class_features, expect
from mmseg_cag.engine.assessment.evidence import Evidence
from mmseg_cag.engine.assessment.hook import choose_held_out
from mmseg_cag.equations.agreement import best_temperature, calibration_error, kappa, overlaps
from mmseg_cag.formats.annotations.labelme import LabelmeExport, labelme_page
from mmseg_cag.formats.predictions import write_table


def sure_of(labels):
    return 20 * torch.nn.functional.one_hot(torch.as_tensor(np.array(labels)).long(), 3).movedim(-1, 1).float()


def evidence_of(final, own, partner):
    target = dict(final=sure_of(final), own=sure_of(own), partner=sure_of(partner))
    places = np.arange(len(final))[:, None]
    return Evidence('', BLOB_CLASSES, np.ones(3) / 3, False, True, places, target, {}, None, {}, None, [], [], [])


def test_expected_overlaps_against_a_plain_loop():
    first, second = torch.rand(2, 2, 3, 4, 5, generator=torch.Generator().manual_seed(0))
    wanted = np.zeros((2, 2, 3))
    for image, kind, y, x in np.ndindex(*first.shape):
        a, b = float(first[image, kind, y, x]), float(second[image, kind, y, x])
        wanted[:, image, kind] += a * b, 1 - (1 - a) * (1 - b)
    np.testing.assert_allclose(overlaps(first, second), wanted, rtol=1e-5)


@pytest.mark.parametrize('temperature', [0.5, 1, 3])
def test_the_temperature_that_drew_the_labels_is_found(temperature):
    torch.manual_seed(0)
    logits = 3 * torch.randn(1, 4, 100, 100)
    labels = torch.distributions.Categorical(logits=logits.movedim(1, -1) / temperature).sample()
    labels[:, :10] = 255
    assert best_temperature(logits, labels) == pytest.approx(temperature, rel=0.08)


def test_kappa_on_paper():
    # They agree on 3 of 4, and would on a half by chance. Two maps of one class agree by chance alone.
    first, second, blank = (sure_of([[row]]) / 20 for row in ([0, 0, 1, 1], [0, 1, 1, 1], [0] * 4))
    assert [kappa(first, second), kappa(first, first), kappa(blank, blank)] == pytest.approx([0.5, 1, 0])


def test_calibration_error_on_paper():
    # Four at 0.9, of which two are right; two at 0.5, of which one is.
    confidences, right = torch.tensor([0.9] * 4 + [0.5] * 2), torch.tensor([1, 1, 0, 0, 1, 0])
    assert calibration_error(confidences, right) == pytest.approx(4 / 6 * 0.4)


def test_what_is_held_out():
    pixels = np.tile([100, 10, 0], (40, 1))
    held = choose_held_out([f'{index}.png' for index in range(40)], pixels, 10)
    assert len(held) == 4
    pixels[held[0], 2] = 5  # the only image of a class
    assert choose_held_out([f'{index}.png' for index in range(40)], pixels, 10) == held[1:]
    slices = [f'{volume}.nii/{index:05}.slice' for volume in range(4) for index in range(10)]
    held = choose_held_out(slices, np.ones((40, 2)), 10)
    assert len(held) == 10
    assert len({index // 10 for index in held}) == 1
    assert choose_held_out(slices[:10], np.ones((10, 2)), 10) == []


def test_the_expected_score_falls_as_the_witnesses_part_and_failure_is_named():
    truth = np.array([blobs(seed)[1] for seed in range(6)])
    moved = [np.roll(truth, (step, step), (1, 2)) for step in (0, 1, 2, 32)]
    found = [expect(own := evidence_of(truth, truth, other), own) for other in moved]
    values = [own.overall.value for own in found]
    assert values == sorted(set(values), reverse=True)
    assert all(0 <= own.overall.low < own.overall.value <= own.overall.high <= 100 for own in found)
    assert [own.failed for own in found] == [False, False, False, True]
    without_bars = np.where(truth == 2, 0, truth)
    lacking = expect(own := evidence_of(*[without_bars] * 3), own)
    assert (lacking.failed, lacking.failed_classes) == (False, ['bar'])
    assert 'absent from the target: bar' in lacking.sentence


def test_a_model_that_is_surer_than_before_its_stages_is_expected_to_do_better():
    truth = np.array([blobs(seed)[1] for seed in range(6)])
    sure = evidence_of(truth, truth, np.roll(truth, 2, 1))
    unsure = replace(
        sure, target={**sure.target, 'final': 2 * F.one_hot(torch.from_numpy(truth).long()).movedim(3, 1).float()}
    )
    hit, pixels = math.exp(2) / (math.exp(2) + 2), np.bincount(truth.ravel())
    ious = hit * pixels / (pixels + (1 - hit) / 2 * (truth.size - pixels))
    assert class_features(unsure, sure)[:, 3] == pytest.approx(100 * ious, abs=0.1)
    assert expect(unsure, sure).overall.value < expect(sure, sure).overall.value


def test_groups_that_fare_very_differently_are_named_and_an_even_target_has_none():
    truth = np.array([blobs(seed)[1] for seed in range(12)])
    names = [f'{"night" if index % 3 == 0 else "day"}_{index}.png' for index in range(12)]
    mixed = truth * (np.arange(12) % 3 > 0)[:, None, None]
    found = expect(evidence := replace(evidence_of(mixed, mixed, mixed), names=names), evidence)
    worse, better = found.summary()['groups']
    assert (worse['images'], better['images']) == (4, 8)
    assert worse['mIoU'] < 40 < 80 < better['mIoU']
    assert all(name.startswith('night') and name in found.sentence for name in worse['examples'])
    spread = np.array([np.roll(labels, index // 3, 1) for index, labels in enumerate(truth)])
    assert not expect(evidence := evidence_of(truth, truth, spread), evidence).groups


def test_a_member_that_the_ensemble_has_set_aside_widens_the_range_and_raises_no_alarm():
    truth = np.array([blobs(seed)[1] for seed in range(6)])
    evidence = evidence_of(truth, np.zeros_like(truth), truth)
    equal, set_aside = (expect(evidence, replace(evidence, added_weights=weight)) for weight in (0.5, 0.9))
    assert (equal.failed, set_aside.failed) == (True, False)
    stated = set_aside.summary()
    assert (stated['mIoU'], stated['classes']) == (None, {})
    assert stated['low'] < 35 < 90 < stated['high']
    assert f'between {stated["low"]:.0f} and {stated["high"]:.0f}' in set_aside.sentence
    assert 'choice of target images' not in set_aside.sentence


def test_a_member_that_is_set_aside_cannot_swamp_a_small_class():
    truth = np.zeros((3, 40, 40), int)
    truth[:, :20], truth[:, -2:, :8] = 1, 2
    swamped = np.where(np.arange(40)[:, None] >= 30, 2, truth)
    evidence = replace(evidence_of(truth, swamped, truth), added_weights=0.9)
    # By the weighted mean of the probabilities, the class would have 16 of 16 + 0.1 * 384 pixels.
    assert class_features(evidence, evidence)[2, 1] == pytest.approx(92, abs=0.1)
    even = replace(evidence, added_weights=0.5)
    assert class_features(even, even)[2, 1] == pytest.approx(100 * 16 / (16 + 0.5 * 384), abs=0.1)


def test_the_blank_end_slices_of_volumes_are_no_failing_group():
    truth = np.array([blobs(seed)[1] for seed in range(18)]) * (np.arange(18) % 3 > 0)[:, None, None]
    evidence = evidence_of(truth, truth, truth)
    assert expect(evidence, evidence).groups
    for sampled in (1, 3):
        names = [f'scan{index // sampled}.nii/{index % 3:05}.slice' for index in range(18)]
        assert not expect(replace(evidence, names=names), evidence).groups


def test_thin_evidence_gives_no_number():
    truth = [blobs(seed)[1] for seed in range(3)]
    whole, few = evidence_of(truth, truth, truth), evidence_of(*[truth[:2]] * 3)
    for found in (expect(whole, None), expect(few, few), expect(replace(whole, labelled=True), whole)):
        assert found.summary()['mIoU'] is None
        assert 'too little evidence' in found.sentence


def test_an_images_score_on_paper():
    # Class 0 takes two cells and is right in 1.6: it has 1.6 of 2.4. Class 1 has 0.5 of 1.5. Class 2 reaches 0.3.
    logits = torch.tensor([[0.9, 0.7, 0.2], [0.05, 0.2, 0.5], [0.05, 0.1, 0.3]]).log()[:, None]
    labels = np.array([[0, 0, 0, 0, 1, 1]])
    assert Confidence.of(logits, labels).miou == pytest.approx(100 * (2 / 3 + 1 / 3) / 2.3)
    pieces = Confidence.of(logits[..., :2], labels[:, :4]), Confidence.of(logits[..., 2:], labels[:, 4:])
    assert (pieces[0] + pieces[1]).miou == pytest.approx(100 / 2.3)
    assert Confidence.of(logits, np.array([[0, 2, 0, 0, 1, 1]])).miou == pytest.approx(100 / 3), 'a speck counts whole'
    assert pieces[0].miou == pytest.approx(100 * (2 / 3) / 2.1), 'bare background is not perfect'


def test_the_witness_with_more_say_counts_for_more():
    own, other = [[[0, 0, 1, 1]]], [[[0, 1, 1, 1]]]
    evidence = evidence_of(own, own, other)
    believed = evidence.predictions(replace(evidence, added_weights=0.8)).probabilities()
    assert believed[0, 1, 0].tolist() == pytest.approx([0, 0.8, 1, 1], abs=1e-6)


def test_a_run_ends_with_an_expected_score_everywhere(paired_run, finished_run):
    run = paired_run / 'run'
    expected = summary(run)['expected']
    assert list(expected['classes']) == BLOB_CLASSES
    assert expected['mIoU'] == pytest.approx(np.mean([own['IoU'] for own in expected['classes'].values()]), abs=0.1)
    words = 'about {mIoU:.0f} ({low:.0f} to {high:.0f})'.format(**expected)
    assert words in log_text(run)
    assert words in (run / 'report.html').read_text()
    assert summary(finished_run)['expected']['mIoU'] is None


def test_review_puts_a_strange_image_first_and_probabilities_match_the_labels(paired_run):
    names = ['=1+1.png', 'b.png', 'c.png']
    for seed, name in enumerate(names):
        save(Path('new', name), blobs(200 + seed)[0])
    save(Path('new/noise.png'), np.random.default_rng(0).integers(0, 256, (64, 64, 3), np.uint8))
    words = ['predict', str(paired_run / 'run'), 'new', '--out', 'out']
    assert main(words) == 0
    first = Path('out/review.csv').read_text()
    rows = list(csv.DictReader(first.splitlines()))
    assert [row['unfamiliar'] for row in rows] == ['yes', 'no', 'no', 'no']
    assert rows[0]['image'] == 'noise.png'
    assert {row['image'] for row in rows[1:]} == {"'=1+1.png", *names[1:]}
    assert (scores := [float(row['expected_miou']) for row in rows]) == sorted(scores)

    assert main([*words, '--probabilities']) == 0
    assert Path('out/review.csv').read_text() == first
    stored = tifffile.imread('out/probabilities/b.tif')
    assert (stored.shape, stored.dtype) == ((3, 64, 64), np.float32)
    np.testing.assert_allclose(stored.sum(0), 1, atol=1e-5)
    assert np.array_equal(stored.argmax(0), Image.open('out/labels/b.png'))
    np.testing.assert_allclose(mmseg_cag.load(paired_run / 'run').predict('new/b.png', probabilities=True), stored)


@pytest.mark.parametrize('name', ['=a', '+a', '-a', '@a', ' =a', '\t=a', '\r=a', 'a;=b', 'a,=b', 'a\n=b', 'a",=b'])
def test_no_cell_starts_a_formula(name):
    write_table(Path('table.csv'), ['image', 'score'], [[name, 1.5]])
    for separator in ',;':
        with open('table.csv', newline='') as file:
            cells = [cell for row in csv.reader(file, delimiter=separator) for cell in row]
        assert not any(cell.lstrip().startswith(tuple('=+-@')) for cell in cells)
        assert any(name in cell for cell in cells)


def test_score_against_a_count_of_pixels(paired_run, capsys):
    run, confusion = str(paired_run / 'run'), np.zeros((3, 3), int)
    segmenter = mmseg_cag.load(run)
    for seed in range(4):
        image, labels = blobs(300 + seed)
        labels = np.roll(labels, 20 * (seed == 2), 0)
        labels[:3] = 255
        save(Path(f'images/{seed}.png'), image)
        save(Path(f'labels/{seed}.png'), labels)
        save(
            Path(f'colours/{seed}_mask.png'),
            np.array([(0, 0, 0), (9, 0, 0), (0, 9, 0), (1, 1, 1)], 'u1')[labels.clip(0, 3)],
        )
        np.add.at(confusion, (labels[3:], segmenter.predict(image)[3:]), 1)
    save(Path('images/unlabelled.png'), blobs(9)[0])
    assert main(['score', run, 'images', '--labels', 'labels', '--json']) == 0
    printed = capsys.readouterr()
    found, ious = (
        json.loads(printed.out),
        100 * np.diag(confusion) / (confusion.sum(0) + confusion.sum(1) - np.diag(confusion)),
    )
    assert found['confusion'] == confusion.tolist()
    assert [found['mIoU'], *found['IoU'].values()] == pytest.approx([ious.mean(), *ious], abs=0.01)
    assert next(iter(found['worst'])) == '2.png'
    assert 'unlabelled.png' in printed.err
    before = mmseg_cag.score(run, 'images', 'labels', phase='pretrain')
    assert (before.gain, found['gain']['mIoU']) == (None, pytest.approx(found['mIoU'] - before.mIoU, abs=0.02))
    colours = dict(classes=['bar=0,9,0', 'background=0,0,0', 'disc=9,0,0'], ignore=['1,1,1'])
    assert mmseg_cag.score(run, 'images', 'colours', **colours).confusion == found['confusion']
    assert main(['score', run, 'images', '--labels', 'labels']) == 0
    assert 'Gain over pretrain' in capsys.readouterr().out


def test_the_bootstrap_pairs_the_images():
    right, half = np.diag([4, 4]), np.array([[2, 2], [2, 2]])
    same = bootstrap_gain(np.array([right, half] * 4), np.array([right, half] * 4), '')
    assert (same.mIoU, same.low, same.high) == (0, 0, 0)
    # One of two images improves: a resample holds it never, once or twice.
    mixed = bootstrap_gain(np.array([right, right]), np.array([right, half]), '')
    assert (mixed.low, mixed.mIoU, mixed.high) == pytest.approx((0, 40, 66.67))


def test_test_without_validation_data_points_to_score(paired_run, capsys):
    run = paired_run / 'run'
    assert main(['test', str(run / 'adapt.py'), str(run / 'stage1/model.pth')]) == 1
    assert 'mmseg-cag score' in capsys.readouterr().err


def test_suggest_leaves_out_the_images_that_have_a_label(paired_run):
    shutil.copytree(paired_run / 'run', 'run')
    first = suggest('run', 7, 'todo')
    assert suggest('run', 7, 'again') == first
    flags = {name: paired_run / folder for name, folder in BLOB_FOLDERS.items() if name != 'device'}
    init(**flags, device='cpu', classes=BLOB_CLASSES, target_labels=Path('todo').resolve(), trust_labels=True)
    cfg = Config.fromfile('run/resolved_config.py')
    cfg.target_dataloader = Config.fromfile('adapt.py').target_dataloader
    cfg.dump('run/resolved_config.py')
    assert sorted([*first, *suggest('run', 7, 'rest')]) == sorted((paired_run / 'target').iterdir())


def test_suggest_keeps_namesakes_of_two_target_folders_apart(paired_run):
    shutil.copytree(paired_run / 'run', 'run')
    cfg = Config.fromfile('run/resolved_config.py')
    for seed, site in enumerate(('east', 'west')):
        save(Path(site, 'a.png'), blobs(seed)[0])
    sites = [{**cfg.target_dataloader.dataset.dataset, 'data_prefix': {'img_path': site}} for site in ('east', 'west')]
    cfg.target_dataloader.dataset.dataset = dict(type='ConcatDataset', datasets=sites)
    cfg.dump('run/resolved_config.py')
    assert main(['suggest', 'run', '--count', '2', '--out', 'todo']) == 0
    for seed, site in enumerate(('east', 'west')):
        assert np.array_equal(Image.open(Path('todo', site, 'a.png')), blobs(seed)[0])
        assert Path('todo', site, 'a.json').exists()


def test_suggested_outlines_have_few_points_and_still_fit():
    image, labels = blobs(1, 400)
    labels[np.arange(20, 380), (200 + 100 * np.sin(np.arange(360) / 90)).astype(int)[None] + np.arange(4)[:, None]] = 2
    exact, simple = (labelme_page(labels, BLOB_CLASSES, 'a.png', tolerance) for tolerance in (0, 2))
    counts = [sum(len(shape['points']) for shape in page['shapes']) for page in (exact, simple)]
    assert 8 * counts[1] < counts[0]
    save(Path('todo/a.png'), image)
    Path('todo/a.json').write_text(json.dumps(simple))
    assert LabelmeExport(Path('todo')).unchecked() == ['a.json']
    folders = dict(img_path='todo', seg_map_path='todo')
    dataset = FolderDataset(
        metainfo=dict(classes=BLOB_CLASSES), data_prefix=folders, label_format='labelme', partial=True
    )
    drawn = load_label(dataset.get_data_info(0))
    assert all(
        ((drawn == own) & (labels == own)).sum() > 0.93 * ((drawn == own) | (labels == own)).sum() for own in range(3)
    )
