"""Models as mmseg's users have them: plain segmentors, pure Python configs and those of mmseg 0.x."""

import re
from pathlib import Path

import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import BLOB_CLASSES, blobs, lay_out_blobs
from mmseg.registry import DATASETS, MODELS

from mmseg_cag import CAGError
from mmseg_cag.api.config_styles import as_cag_segmentor
from mmseg_cag.api.configs import load_config
from mmseg_cag.api.onnx_export import _pooled, export_onnx
from mmseg_cag.api.predicting import Segmenter
from mmseg_cag.api.trained import open_checkpoint

NETWORK = """
model = dict(
    type='EncoderDecoder',
    backbone=dict(type='ResNet', depth=18, stem_channels=4, base_channels=4, strides=(1, 2, 1, 1)),
    decode_head=dict(type='PSPHead', in_channels=32, in_index=3, channels=8, num_classes=3),
    test_cfg=dict(mode='whole'))
"""
STEPS = "test_pipeline = [dict(type='LoadImageFromFile'), dict(type='PackSegInputs')]\n"
OLDER = """
norm = dict(type='Normalize', mean=[1, 2, 3], std=[4, 5, 6], to_rgb=True)
crop_size = (32, 48)
optimizer = dict(type='AdamW', lr=0.1, paramwise_cfg=dict(custom_keys=dict(head=dict(lr_mult=10))))
data = dict(
    train=dict(type='CustomDataset', img_dir='source', ann_dir='labels', img_suffix='.png', classes='abc', pipeline=[
        dict(type='LoadImageFromFile'), dict(type='LoadAnnotations'),
        dict(type='Resize', img_scale=(64, 64), ratio_range=(1.0, 2.0)), dict(type='RandomCrop', crop_size=crop_size),
        dict(type='RandomFlip', prob=0.5), norm, dict(type='Pad', size=crop_size), dict(type='DefaultFormatBundle'),
        dict(type='Collect', keys=['img', 'gt_semantic_seg'])]),
    test=dict(pipeline=[
        dict(type='LoadImageFromFile'),
        dict(type='MultiScaleFlipAug', img_scale=(128, 96), flip=False, transforms=[
            dict(type='Resize', keep_ratio=True), dict(type='RandomFlip'), norm,
            dict(type='ImageToTensor', keys=['img']), dict(type='Collect', keys=['img'])])]))
"""


def loaded(text):
    Path('config.py').write_text(text)
    return load_config(Path('config.py'))


@pytest.mark.core
def test_a_config_that_imports_its_classes_equals_one_that_names_them():
    imports = (
        'from mmcv.transforms import LoadImageFromFile\nfrom mmseg.datasets.transforms import PackSegInputs\n'
        'from mmseg.models import EncoderDecoder, PSPHead, ResNet\n'
    )
    named = loaded(f"default_scope = 'mmseg'{NETWORK}{STEPS}").to_dict()
    assert loaded(imports + re.sub(r"type='(\w+)'", r'type=\1', NETWORK + STEPS)).to_dict() == named


def test_a_class_that_is_not_registered_keeps_its_module(monkeypatch):
    Path('my_layers.py').write_text('import torch\nclass Mine(torch.nn.Identity): pass\n')
    monkeypatch.syspath_prepend('.')
    cfg = loaded('from my_layers import Mine\nlayer = dict(type=Mine)\n')
    assert (cfg.layer.type, cfg.custom_imports.imports) == ('my_layers.Mine', ['my_layers'])
    assert type(MODELS.build(cfg.layer)).__name__ == 'Mine'


def test_a_config_for_mmseg_0_is_converted_or_its_version_is_named():
    lay_out_blobs()
    cfg = loaded(NETWORK + OLDER)
    assert cfg.test_pipeline[1:] == [dict(type='Resize', scale=(128, 96), keep_ratio=True), dict(type='PackSegInputs')]
    preprocessor = MODELS.build(cfg.model).data_preprocessor
    assert (preprocessor.std.flatten().tolist(), preprocessor.channel_conversion) == ([4, 5, 6], True)
    assert cfg.optim_wrapper.optimizer == dict(type='AdamW', lr=0.1)
    assert DATASETS.build(cfg.train_dataloader.dataset)[0]['inputs'].shape == (3, 32, 48)
    with pytest.raises(CAGError, match=r'config.py is written for mmseg 0\.x, and mmseg 1\.x has no mit_b5'):
        loaded(NETWORK.replace("'ResNet'", "'mit_b5'") + OLDER)


def test_a_failed_custom_import_shows_its_cause(monkeypatch):
    Path('my_net.py').write_text('\nimport not_installed_anywhere\n')
    monkeypatch.syspath_prepend('.')
    with pytest.raises(CAGError, match="'not_installed_anywhere', at line 2 of .*my_net.py"):
        loaded("custom_imports = dict(imports=['my_net'])")


@pytest.mark.parametrize('seed', range(10))
def test_pooling_by_products_is_adaptive_pooling(seed):
    sides, grid = np.random.default_rng(seed).integers(1, [[30, 30], [8, 8]]).tolist()
    maps = torch.rand(2, 3, *sides)
    torch.testing.assert_close(_pooled(maps, grid), F.adaptive_avg_pool2d(maps, grid))


def test_onnx_of_a_plain_pspnet_agrees_with_mmseg():
    onnxruntime = pytest.importorskip('onnxruntime')
    cfg = loaded(NETWORK + STEPS)
    torch.manual_seed(1)
    plain = MODELS.build(cfg.model).eval()
    torch.save({'state_dict': plain.state_dict(), 'meta': {'dataset_meta': {'classes': BLOB_CLASSES}}}, 'model.pth')
    cfg.model = as_cag_segmentor(cfg.model)
    session = onnxruntime.InferenceSession(export_onnx(Segmenter(open_checkpoint(cfg, Path('model.pth'))), Path('out')))
    image = torch.from_numpy(blobs(0, 104)[0][:72]).permute(2, 0, 1)[None].float()
    wanted = plain.encode_decode(image.flip(1), [{'img_shape': (72, 104)}]).argmax(1).numpy()
    assert len(np.unique(wanted)) > 1
    assert (session.run(None, {'image': image.numpy()})[0] == wanted).mean() > 0.999
