"""Winograd's convolution gives torch's outputs and gradients, and is used only where it should be."""

import random

import pytest
import torch
import torch.nn.functional as F
from mmseg.registry import MODELS
from torch import nn

from mmseg_cag.models import Objective
from mmseg_cag.networks import winograd


@pytest.fixture
def calls(monkeypatch):
    """The shape of each weight that goes through the algorithm."""
    seen, convolve = [], winograd.conv3x3
    monkeypatch.setattr(winograd, 'conv3x3', lambda *args: seen.append(args[1].shape) or convolve(*args))
    return seen


def distance(found, wanted):
    return float((found - wanted).detach().norm() / wanted.detach().norm())


@pytest.mark.parametrize('seed', range(24))
def test_outputs_and_gradients_are_those_of_a_plain_convolution(seed, monkeypatch):
    draw = random.Random(seed).randint
    torch.manual_seed(seed)
    monkeypatch.setattr(winograd, '_TILES_AT_ONCE', draw(1, 40))
    dilation, layout = draw(1, 4), (torch.contiguous_format, torch.channels_last)[seed % 2]
    inputs = torch.randn(draw(1, 3), draw(2, 9), draw(1, 30), draw(2, 30)).contiguous(memory_format=layout)
    weight = torch.randn(draw(2, 9), inputs.shape[1], 3, 3).contiguous(memory_format=layout)
    exact = [part.double().requires_grad_() for part in (inputs, weight)]
    ours = [part.requires_grad_() for part in (inputs, weight)]
    wanted, found = F.conv2d(*exact, padding=dilation, dilation=dilation), winograd.conv3x3(*ours, dilation)
    above = torch.randn_like(found)
    assert found.is_contiguous(memory_format=layout)
    assert distance(found, wanted) < 1e-5
    gradients = torch.autograd.grad(found, ours, above), torch.autograd.grad(wanted, exact, above.double())
    assert max(map(distance, *gradients)) < 1e-5


def test_a_gradient_penalty_can_be_taken_through_it():
    torch.manual_seed(0)
    parts = [torch.randn(shape, requires_grad=True) for shape in ((1, 3, 9, 7), (4, 3, 3, 3))]

    def penalty_gradients(outputs):
        slopes = torch.autograd.grad(outputs.tanh().sum(), parts, create_graph=True)
        return torch.autograd.grad(sum(slope.square().sum() for slope in slopes), parts)

    found, wanted = penalty_gradients(winograd.conv3x3(*parts)), penalty_gradients(F.conv2d(*parts, padding=1))
    assert max(map(distance, found, wanted)) < 1e-4


def test_autocast_does_not_round_its_transforms():
    torch.manual_seed(0)
    inputs, weight = torch.randn(1, 4, 8, 8), torch.randn(4, 4, 3, 3)
    with torch.autocast('cpu', torch.bfloat16):
        found = winograd.conv3x3(inputs, weight)
    assert distance(found, F.conv2d(inputs, weight, padding=1)) < 1e-5


@pytest.mark.parametrize(
    ('settings', 'used'),
    [
        ({}, True),
        (dict(dilation=2, padding=2, bias=False), True),
        (dict(dilation=18, padding=18), False),
        (dict(dilation=(1, 2), padding=(1, 2)), False),
        (dict(padding=0), False),
        (dict(padding_mode='reflect'), False),
        (dict(stride=2), False),
        (dict(groups=2), False),
        (dict(out_channels=19), False),
    ],
)
def test_a_layer_keeps_its_meaning(settings, used, calls):
    torch.manual_seed(0)
    conv = nn.Conv2d(**{**dict(in_channels=256, out_channels=256, kernel_size=3, padding=1), **settings})
    inputs = torch.randn(1, 256, 40, 40)
    wanted = conv(inputs)
    winograd.use_winograd(conv, True)
    assert distance(conv(inputs).relu_(), wanted.relu()) < 1e-5
    assert bool(calls) == used


@pytest.mark.parametrize(
    ('setting', 'half', 'freeze_bn', 'used'),
    [
        (True, False, 'none', True),
        (True, False, 'all', True),
        (False, False, 'none', False),
        (True, True, 'none', False),
    ],
)
def test_a_segmentor_uses_it_only_while_a_phase_trains_in_float32(setting, half, freeze_bn, used, calls):
    backbone = dict(type='ResNet', depth=18, base_channels=8)
    head = dict(type='FCNHead', in_channels=8, in_index=0, channels=256, num_classes=2, concat_input=False)
    head['norm_cfg'] = dict(type='BN')
    model = MODELS.build(dict(type='CAGSegmentor', backbone=backbone, decode_head=head, winograd=setting))
    images, model.mixed_precision = torch.randn(1, 3, 160, 160), half
    model.begin_phase(Objective(freeze_bn=freeze_bn))
    model(images).sum().backward()
    assert calls == [(256, 256, 3, 3)] * used
    model.eval()(images)
    model.end_phase()
    model.train()(images)
    assert len(calls) == used
