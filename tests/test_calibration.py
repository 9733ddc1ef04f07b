"""The end of a stage: each class is made as wide as the stage's labels have it."""

import itertools
from functools import partial
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import ONE_STAGE, smoke_config, smoke_model, train, weights
from mmengine.hooks import Hook
from mmseg.registry import HOOKS

from mmseg_cag import CAGError
from mmseg_cag.engine import CalibrationHook
from mmseg_cag.equations.borders import near_borders, thin_parts
from mmseg_cag.equations.calibration import matching_offsets
from mmseg_cag.models.decoding import shift_logits
from mmseg_cag.models.labeller import Labeller


def square(row, column, radius):
    return slice(max(row - radius, 0), row + radius + 1), slice(max(column - radius, 0), column + radius + 1)


@pytest.mark.core
@pytest.mark.parametrize('seed', range(4))
def test_borders_and_thin_parts_equal_plain_loops(seed):
    labels = np.random.default_rng(seed).choice(np.uint8([0, 0, 1, 255]), (5, 6)).repeat(3, 0).repeat(4, 1)
    blank, near, wide = labels == 255, np.zeros(labels.shape, bool), np.zeros(labels.shape, bool)
    for row, column in itertools.product(*map(range, labels.shape)):
        box = square(row, column, 2)
        near[row, column] = not blank[row, column] and len(np.unique(labels[box])) > 1
        wide[box] |= blank[box].all()
    assert np.array_equal(near_borders(torch.from_numpy(labels), 2), near)
    assert np.array_equal(thin_parts(torch.from_numpy(blank)[None], 2)[0], blank & ~wide)


@pytest.mark.core
@pytest.mark.parametrize('seed', range(4))
def test_a_planted_leaning_is_found(seed):
    logits = 3 * torch.randn(20_000, 4, generator=torch.Generator().manual_seed(seed)) + torch.tensor([3, 0, 0, -99])
    labels, leaning = logits.argmax(1), torch.tensor([0, 1.5, -0.7, 0])
    none, found = torch.zeros(4).bool(), partial(matching_offsets, logits + leaning, labels)
    assert found(2, none).tolist() == pytest.approx([0, -1.5, 0.7, 0], abs=0.02)
    assert found(1, none)[1] == -1
    assert found(2, ~none).sign().tolist() == [0, -1, 0, 0]
    assert matching_offsets(logits[:0], labels[:0], 2, none).tolist() == [0] * 4


@pytest.mark.parametrize('channels', [1, 2])
def test_the_bias_moves_the_logits_of_a_binary_head_too(channels):
    model = smoke_model(**{'decode_head.num_classes': 2, 'decode_head.out_channels': channels}).eval()
    images = torch.randn(1, 3, 32, 32)
    before = model.features_and_logits(images)[1].diff(dim=1)
    shift_logits(model.decode_head, torch.tensor([0.25, 1.0]))
    torch.testing.assert_close(model.features_and_logits(images)[1].diff(dim=1), before + 0.75)


@HOOKS.register_module()
class LeanToTheRoad(Hook):
    def before_phase(self, runner, phase):
        self.stage = phase.stage

    def before_train_epoch(self, runner):
        runner.train_loop.model.decode_head.conv_seg.bias.data[2] += 1.5 * self.stage


def test_a_stage_ends_with_the_shares_of_its_labels():
    changes = {**ONE_STAGE, 'train_cfg.pretrain.iters': 30, 'train_cfg.warmup': None, 'train_cfg.stage.lr': 0}
    changes |= {'default_hooks.anchors.prob_threshold': 0, 'custom_hooks': [dict(type='LeanToTheRoad')]}
    loop = train(smoke_config('run', {**changes, 'default_hooks.calibration': dict(type='CalibrationHook')})).train_loop
    before, after = weights('run', 'pretrain'), weights('run', 'stage1')
    assert [key for key in before if not torch.equal(before[key], after[key])] == ['decode_head.conv_seg.bias']

    def road(state):
        loop.model.load_state_dict(state)
        labeller, target = Labeller(loop.model.eval()), loop.domains.whole_target
        told = [labeller.logits(labeller.images(target[index])).argmax(1) for index in range(len(target))]
        return float((torch.cat(told) == 2).float().mean())

    leaning = {**before, 'decode_head.conv_seg.bias': before['decode_head.conv_seg.bias'] + 1.5 * torch.eye(6)[2]}
    assert abs(road(after) - road(before)) < (road(leaning) - road(before)) / 4
    assert 'logits shifted by' in next(Path('run').glob('2*/*.log')).read_text()


def test_bad_settings_are_named():
    with pytest.raises(CAGError, match='default_hooks.calibration has images=0'):
        CalibrationHook(images=0)
