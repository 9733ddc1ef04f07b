"""What is chosen by the device and the size of the job: a GPU's step, the windows, and the memory layout."""

import pytest
import torch
from helpers import BLOB_CLASSES, BLOB_FOLDERS, lay_out_blobs, provide_dino, smoke_config
from mmengine.config import Config
from mmseg.registry import MODELS

from mmseg_cag import CAGError
from mmseg_cag.api.initialising import init
from mmseg_cag.models import Objective
from mmseg_cag.planning.gpu_memory import StepSize, fit_step, step_bytes


def test_a_smaller_card_recomputes_first_and_then_takes_fewer_images():
    wanted = StepSize('base', 384, 1.79, 4, 19)
    fitted = {card: fit_step(wanted, card) for card in (24, 11, 4)}
    assert [(step.batch, recompute) for step, recompute in fitted.values()] == [(4, False), (4, True), (2, True)]
    assert all(step_bytes(*choice) < (card - 1) * 2**30 for card, choice in fitted.items())
    with pytest.raises(CAGError, match=r'needs a GPU of about 2\.\d GiB.*--gpu-memory'):
        fit_step(wanted, 2)


def test_init_plans_for_the_stated_card(monkeypatch, tmp_path):
    provide_dino(monkeypatch, tmp_path)
    lay_out_blobs()
    for name, card in (('large.py', 80), ('small.py', 1.12)):
        init(**{**BLOB_FOLDERS, 'device': 'cuda'}, classes=BLOB_CLASSES, gpu_memory=card, out=name)
    large, small = Config.fromfile('large.py'), Config.fromfile('small.py')
    assert (large.model.partner.backbone.encoder.with_cp, small.model.partner.backbone.encoder.with_cp) == (False, True)
    assert small.train_dataloader.batch_size == small.target_dataloader.batch_size < large.train_dataloader.batch_size
    assert large.optim_wrapper.type == 'AmpOptimWrapper'


@pytest.mark.parametrize('classes', [2, 19, 60, 150, 250])
def test_no_piece_of_an_image_has_more_logits_than_the_bound(classes):
    model = MODELS.build(smoke_config('unused', {'model.decode_head.num_classes': classes}).model)
    for side in range(500, 4000, 100):
        windows = model.windows((side, side))
        largest = side**2 if windows is None else windows.size[0] * windows.size[1]
        assert largest * classes <= 160e6
    assert (model.windows((1024, 2048)) is None) == (classes <= 60)


@pytest.mark.parametrize(
    ('setting', 'half', 'cpu', 'in_training'),
    [
        (None, False, 'AVX2', False),
        (None, False, 'AVX512', True),
        (None, True, 'AVX2', True),
        (True, False, 'AVX2', True),
    ],
)
def test_a_wide_resnet_trains_with_its_channels_first_where_that_is_faster(
    setting, half, cpu, in_training, monkeypatch
):
    monkeypatch.setattr(torch.backends.cpu, 'get_cpu_capability', lambda: cpu)
    head = dict(type='FCNHead', in_channels=512, channels=4, num_convs=1, num_classes=2)
    model = MODELS.build(
        dict(type='CAGSegmentor', backbone=dict(type='ResNet', depth=18), decode_head=head, channels_last=setting)
    )
    weight, model.mixed_precision = model.backbone.layer4[1].conv1.weight, half
    model.begin_phase(Objective())
    assert weight.is_contiguous(memory_format=torch.channels_last) == model.channels_last == in_training
    model.end_phase()
    assert weight.is_contiguous(memory_format=torch.channels_last)
