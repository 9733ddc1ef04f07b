"""The one way from an image to its logits is held to stock mmseg, on sizes that need no padding of ours."""

from pathlib import Path

import numpy as np
import pytest
import torch
from mmengine.config import Config
from mmengine.dataset import Compose, pseudo_collate
from mmseg.registry import MODELS

from mmseg_cag.api.onnx_export import export_onnx
from mmseg_cag.api.predicting import Segmenter
from mmseg_cag.api.trained import open_checkpoint

NORM = dict(type='BN')
HEAD = dict(type='FCNHead', in_channels=64, channels=16, num_classes=3, norm_cfg=NORM)
POINTS = dict(type='PointHead', in_channels=[8], in_index=[0], channels=8, num_fcs=1, num_classes=3, dropout_ratio=-1)
PREPROCESSOR = dict(type='SegDataPreProcessor', mean=[120] * 3, std=[60] * 3, bgr_to_rgb=True)
MODEL = dict(
    type='EncoderDecoder',
    data_preprocessor=PREPROCESSOR,
    backbone=dict(type='ResNet', depth=18, stem_channels=8, base_channels=8, norm_cfg=NORM),
    decode_head=HEAD,
    test_cfg=dict(mode='whole'),
)
CHANGES = {
    'aligned corners': dict(decode_head=dict(HEAD, align_corners=True)),
    'padded with ones': dict(data_preprocessor=dict(PREPROCESSOR, pad_val=1, test_cfg=dict(size_divisor=128))),
    'a window above the image': dict(test_cfg=dict(mode='slide', crop_size=(64, 256), stride=(32, 128))),
    'refined points': dict(
        type='CascadeEncoderDecoder',
        num_stages=2,
        decode_head=[HEAD, POINTS],
        test_cfg=dict(mode='whole', subdivision_steps=2, subdivision_num_points=8196, scale_factor=2),
    ),
}
STEPS = [dict(type='Resize', scale_factor=0.5, keep_ratio=True), dict(type='PackSegInputs')]


def ours_and_stock(changes, steps=STEPS):
    torch.manual_seed(0)
    cfg = Config(dict(model={**MODEL, **changes}, test_pipeline=[dict(type='LoadImageFromFile'), *steps]))
    stock, pixels = MODELS.build(cfg.model).eval(), torch.randint(256, (192, 320, 3)).byte().numpy()
    torch.save({'state_dict': stock.state_dict()}, 'model.pth')
    item = Compose(STEPS)(dict(img=pixels[..., ::-1].copy(), img_shape=(192, 320), ori_shape=(192, 320)))
    with torch.no_grad():
        wanted = stock.test_step(pseudo_collate([item]))[0].seg_logits.data.softmax(0).numpy()
    return Segmenter(open_checkpoint(cfg, Path('model.pth'))), pixels, wanted


@pytest.mark.core
@pytest.mark.parametrize('name', list(CHANGES)[:3])
def test_predict_gives_what_mmseg_does(name):
    segmenter, pixels, wanted = ours_and_stock(CHANGES[name])
    np.testing.assert_allclose(segmenter.predict(pixels, probabilities=True), wanted, atol=1e-5)


def test_a_flip_in_the_test_pipeline_leaves_the_labels_on_their_image():
    segmenter, pixels, wanted = ours_and_stock({}, [dict(type='RandomFlip', prob=1.0), *STEPS])
    np.testing.assert_allclose(segmenter.predict(pixels, probabilities=True), wanted, atol=1e-5)


@pytest.mark.parametrize('name', ['padded with ones', 'refined points'])
def test_onnx_gives_what_mmseg_does(name):
    onnxruntime = pytest.importorskip('onnxruntime')
    segmenter, pixels, wanted = ours_and_stock(CHANGES[name])
    session = onnxruntime.InferenceSession(export_onnx(segmenter, Path('out'), probabilities=True))
    found = session.run(None, {'image': pixels.transpose(2, 0, 1)[None].astype(np.float32)})[1][0]
    np.testing.assert_allclose(found, wanted, atol=1e-4)
