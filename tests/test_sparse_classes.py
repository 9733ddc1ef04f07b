"""What a sparse class needs: a classifier that starts at the class shares, mixing, and crops that show padding."""

from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import BLOB_FOLDERS, lay_out_blobs, save, smoke_config, smoke_model, train, weights
from mmengine.config import Config
from mmengine.dataset import pseudo_collate
from mmseg.datasets.transforms import PackSegInputs
from mmseg.models import SegDataPreProcessor

from mmseg_cag.api.initialising import init
from mmseg_cag.datasets import RandomScaledCrop
from mmseg_cag.equations import pad_to
from mmseg_cag.models.decoding import start_at_priors

BIAS = 'decode_head.conv_seg.bias'


@pytest.mark.core
@pytest.mark.parametrize(
    ('masses', 'channels', 'expected'),
    [([90, 10], 1, [0.9, 0.1]), ([6, 3, 1], 3, [0.6, 0.3, 0.1]), ([5, 0], 2, [0.9999, 0.0001])],
)
def test_a_blank_classifier_predicts_the_shares(masses, channels, expected):
    model = smoke_model(**{'decode_head.num_classes': len(masses), 'decode_head.out_channels': channels}).eval()
    model.decode_head.threshold = 0.5
    for parameter in model.decode_head.conv_seg.parameters():
        parameter.data.zero_()
    start_at_priors(model.decode_head, torch.tensor(masses))
    start_at_priors(model.decode_head, torch.tensor(masses[::-1]))  # no longer blank, so it is left alone
    found = model.features_and_logits(torch.randn(1, 3, 32, 32))[1].softmax(1)[0, :, 0, 0]
    assert found.tolist() == pytest.approx(expected, rel=1e-3)


def test_pretraining_starts_at_the_weighted_shares():
    pretrain = dict(iters=1, lr=0, class_priors=True, class_weights=dict(type='RareClassWeights', power=0.5))
    changes = {'train_cfg.pretrain': pretrain, 'train_cfg.warmup': None, 'train_cfg.num_stages': 0}
    pixels = train(smoke_config('run', changes)).train_loop.domains.source_pixels.sum(0)
    assert weights('run', 'pretrain')[BIAS].tolist() == pytest.approx(np.log(pixels / pixels.max()) / 2, abs=1e-5)


@pytest.mark.parametrize(('rows', 'sparse'), [((2, 0), True), ((8, 2), True), ((8, 0), False), ((31, 1), False)])
def test_init_asks_for_each_where_a_background_dwarfs_a_class(rows, sparse):
    lay_out_blobs(labels=False)
    labels = np.repeat(np.uint8([1, 2, 0]), [*rows, 64 - sum(rows)])[:, None].repeat(64, 1)
    for index in range(3):
        save(Path(f'labels/{index}.png'), labels)
    cfg = Config.fromfile(init(**BLOB_FOLDERS, classes=['surface', 'stain', 'crack']).config)
    assert cfg.train_cfg.pretrain.class_priors  # whatever the shares
    assert ('ragged' in cfg.train_dataloader.dataset.pipeline[2]) == sparse
    assert ('mix' in cfg.train_cfg.stage.augment) == sparse


def test_ragged_crops_are_padded_as_whole_images_are():
    np.random.seed(0)
    crop, pack = RandomScaledCrop((64, 96), turn=True, ragged=0.5), PackSegInputs()
    preprocessor = SegDataPreProcessor(mean=[127] * 3, std=[128] * 3, size_divisor=32)
    short = 0
    for _ in range(400):
        image, labels = np.full((200, 200, 3), 255, np.uint8), np.ones((200, 200), np.uint8)
        sample = pack(crop({'img': image, 'gt_seg_map': labels, 'seg_fields': ['gt_seg_map']}))
        batch = preprocessor(pseudo_collate([sample]), training=True)
        assert torch.equal(batch['inputs'][0], pad_to(torch.ones(sample['inputs'].shape), 32))
        assert batch['inputs'].shape[-2:] == (64, 96)
        assert torch.equal(batch['data_samples'][0].gt_sem_seg.data == 255, batch['inputs'][0, :1] == 0)
        short += bool((batch['inputs'] == 0).any())
    assert 160 < short < 240


@pytest.mark.parametrize('seed', range(10))
@pytest.mark.parametrize(('ratio', 'least'), [(0.75, 0), (1.0, 30), (0.9, 30)])
def test_a_crop_is_drawn_again_as_a_plain_loop_would(seed, ratio, least):
    labels = np.zeros((60, 80), np.uint8)
    labels[:20], labels[30:45, 50:70] = 255, 1

    def mixed_crop():
        for _ in range(11):
            top, left = np.random.randint(45), np.random.randint(65)
            crop = labels[top : top + 16, left : left + 16]
            counts = np.unique(crop[crop != 255], return_counts=True)[1]
            if ratio == 1 or (len(counts) > 1 and counts.max() / counts.sum() < ratio):
                break
        return crop

    np.random.seed(seed)
    np.random.uniform()  # the scale
    for _ in range(11):
        wanted = mixed_crop()
        if not least or (wanted == 1).sum() > least:
            break
    np.random.seed(seed)
    results = dict(img=np.dstack([labels] * 3), gt_seg_map=labels, seg_fields=['gt_seg_map'])
    crop = RandomScaledCrop((16, 16), cat_max_ratio=ratio, min_class_pixels=least)
    assert np.array_equal(crop({**results, 'focus_class': 1} if least else results)['gt_seg_map'], wanted)
