"""The target's scale, from what its images show."""

from dataclasses import replace
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BLOB_CLASSES, BLOB_FOLDERS, lay_out_blobs, provide_dino, save
from mmengine.config import Config

from mmseg_cag.api import initialising
from mmseg_cag.datasets import FolderDataset
from mmseg_cag.networks.encoder import IMAGENET
from mmseg_cag.planning import scale_match
from mmseg_cag.planning.devices import PAIRED
from mmseg_cag.planning.geometry import choose_scales
from mmseg_cag.planning.measure import LabelStatistics, measure_images
from mmseg_cag.planning.scale_match import matching_factor, patches_of, peak_of


def discs(seed, radius, side):
    """Bright discs of one size on a dark ground."""
    random, image = np.random.default_rng(seed), np.zeros((side, side, 3), np.uint8)
    for centre in random.integers(side, size=(round(0.12 * (side / radius) ** 2), 2)):
        cv2.circle(image, centre.tolist(), radius, (200, 200, 200), -1, cv2.LINE_AA)
    return image


def neighbourhoods(images):
    """An encoder without weights: each cell is the 28 by 28 pixels around it, coarsely."""
    coarse = F.avg_pool2d(images[:, :1], 7)
    return F.unfold(coarse, 4, padding=1, stride=2).unflatten(2, [side // 2 for side in coarse.shape[2:]])


def factor(source, target):
    patches = (patches_of(images, len(images), {'scale_factor': 1}, 1) for images in (source, target))
    return matching_factor(neighbourhoods, *patches)


@pytest.mark.parametrize(('radius', 'right'), [(2, 4), (8, 1), (32, 1 / 4)])
def test_the_factor_brings_discs_to_the_sources_size(radius, right):
    source, target = ([discs(seed + size, size, 60 * size) for seed in range(3)] for size in (8, radius))
    assert abs(np.log2(factor(source, [image // 2 + 40 for image in target]) / right)) <= 0.6


def test_blank_and_tiny_images_leave_the_scale_alone():
    blank = [np.zeros((300, 300, 3), np.uint8)]
    assert factor([discs(0, 8, 300)], blank) == factor([discs(0, 2, 20)], [discs(0, 8, 300)]) == 1


@pytest.mark.parametrize('top', [-2.3, -0.4, 0, 0.5, 1.2, 7])
def test_the_top_of_a_parabola_is_found_within_the_range(top):
    assert peak_of(lambda place: -((place - top) ** 2), 3) == pytest.approx(min(top, 3))


def test_the_climb_stops_before_a_scale_that_cannot_be_measured():
    assert peak_of(lambda place: -place if place >= -1 else -np.inf, 3) == -1


@pytest.mark.parametrize(('stored', 'shown'), [([1], [1, 1, 1]), ([1, 2, 3], [3, 2, 1]), ([1, 2, 3, 4], [1, 2, 3])])
def test_the_encoder_gets_rgb_or_the_first_bands(stored, shown):
    image = np.full((50, 90, len(stored)), stored, np.uint8) * 60
    crop = next(patches_of([image], 1, {'scale': (180, 100)}, 1)).crop(0)
    assert crop.shape == (1, 3, 98, 182)
    torch.testing.assert_close(crop[..., :1, :1], IMAGENET(torch.tensor(shown).view(1, 3, 1, 1) * 60 / 255))


def test_the_images_overrule_a_wrong_pixel_size():
    statistics = measure_images(discs(seed, 8, 300) for seed in range(4))
    labels = LabelStatistics(np.array([0.7, 0.3]), np.array([20.0, 8.0]), 0, 0)
    facts = replace(statistics, pixel_size=3), replace(statistics, pixel_size=1), labels, PAIRED['cpu'], 1
    believed, checked = choose_scales(*facts), choose_scales(*facts, seen=3)
    assert believed.value['target'] / believed.value['source'] == pytest.approx(1 / 3, rel=0.01)
    assert checked.value['target'] == checked.value['source']
    assert 'files state it would be 0.333 times' in checked.reason


@pytest.mark.parametrize(('seen', 'ratio'), [(1.9, 1), (0.55, 1), (3, 3), (0.25, 0.25)])
def test_init_acts_on_a_large_factor_alone_and_says_so(monkeypatch, capsys, seen, ratio):
    provide_dino(monkeypatch, '.')
    monkeypatch.setattr(initialising, 'measure_factor', lambda *_: seen)
    lay_out_blobs()
    initialising.init(**BLOB_FOLDERS, classes=BLOB_CLASSES)
    scales = Config.fromfile('adapt.py').pass_scales
    assert scales.target.scale_factor / scales.source.scale_factor == pytest.approx(ratio, rel=0.01)
    said = 'scaled to match the source' in capsys.readouterr().err, 'looks most like' in Path('adapt.py').read_text()
    assert said == (ratio != 1,) * 2


def test_init_can_be_told_to_believe_the_files(monkeypatch):
    provide_dino(monkeypatch, '.')
    monkeypatch.setattr(initialising, 'measure_factor', lambda *_: 3)
    lay_out_blobs()
    initialising.init(**BLOB_FOLDERS, classes=BLOB_CLASSES, scale_from='files')
    scales = Config.fromfile('adapt.py').pass_scales
    assert scales.target.scale_factor == scales.source.scale_factor


def test_the_sets_are_measured_with_dinov2_and_left_alone_without_it(monkeypatch):
    image, sets = discs(0, 6, 96), {}
    for domain, size in (('source', 1), ('target', 4)):
        save(Path(domain, '0.png'), cv2.resize(image, None, fx=size, fy=size))
        sets[domain] = FolderDataset(metainfo={'classes': BLOB_CLASSES}, data_prefix={'img_path': domain})
    facts = sets, dict.fromkeys(sets, {'scale_factor': 1}), 96**2
    assert scale_match.measure_factor(*facts) == 1
    provide_dino(monkeypatch, '.')
    assert 0.2 < scale_match.measure_factor(*facts) < 0.36
