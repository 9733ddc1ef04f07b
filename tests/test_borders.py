"""The borders of label maps, and the classifier's bias."""

import itertools

import numpy as np
import pytest
import torch
from helpers import smoke_model

from mmseg_cag.equations.borders import thin_parts
from mmseg_cag.models.decoding import shift_logits


def square(row, column, radius):
    return slice(max(row - radius, 0), row + radius + 1), slice(max(column - radius, 0), column + radius + 1)


@pytest.mark.core
@pytest.mark.parametrize('seed', range(4))
def test_thin_parts_equal_a_plain_loop(seed):
    labels = np.random.default_rng(seed).choice(np.uint8([0, 0, 1, 255]), (5, 6)).repeat(3, 0).repeat(4, 1)
    blank, wide = labels == 255, np.zeros(labels.shape, bool)
    for row, column in itertools.product(*map(range, labels.shape)):
        box = square(row, column, 2)
        wide[box] |= blank[box].all()
    assert np.array_equal(thin_parts(torch.from_numpy(blank)[None], 2)[0], blank & ~wide)


@pytest.mark.parametrize('channels', [1, 2])
def test_the_bias_moves_the_logits_of_a_binary_head_too(channels):
    model = smoke_model(**{'decode_head.num_classes': 2, 'decode_head.out_channels': channels}).eval()
    images = torch.randn(1, 3, 32, 32)
    before = model.features_and_logits(images)[1].diff(dim=1)
    shift_logits(model.decode_head, torch.tensor([0.25, 1.0]))
    torch.testing.assert_close(model.features_and_logits(images)[1].diff(dim=1), before + 0.75)
