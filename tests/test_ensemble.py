"""Ensembles of any number of members, and the one measurement that the hooks share."""

import copy
import math
from pathlib import Path

import numpy as np
import pytest
import torch
from helpers import SHORT, blobs, log_text, paired, same_weights, save, smoke_config, summary, train, weights
from mmengine.config import Config
from mmseg.apis import inference_model, init_model
from mmseg.registry import DATASETS, MODELS

import mmseg_cag
from mmseg_cag import CAGError, config_path
from mmseg_cag.cli import main
from mmseg_cag.engine.assessment.evidence import read_evidence
from mmseg_cag.engine.assessment.measurement import Prediction
from mmseg_cag.engine.optim import build_phase_optimizer
from mmseg_cag.equations.ensemble import fuse, member_weights
from mmseg_cag.models import Objective
from mmseg_cag.networks import DINOv2
from mmseg_cag.storage.work_dir import WorkDir

HEAD = dict(type='FCNHead', in_channels=8, in_index=0, channels=4, num_convs=1, norm_cfg=dict(type='BN'))
RESNET = dict(type='ResNet', depth=18, stem_channels=8, base_channels=8, num_stages=1, strides=(1,), dilations=(1,))
STOCK = dict(backbone=dict(RESNET, out_indices=(0,)), decode_head=HEAD)
LITE = dict(backbone=dict(type='EfficientNetLite0', out_indices=(0,)), decode_head={**HEAD, 'in_channels': 16})


def ensemble(**members):
    changes = {'model.type': 'EnsembleSegmentor', 'model.members': copy.deepcopy(members)}
    return MODELS.build(smoke_config('unused', changes).model)


@pytest.mark.parametrize('count', [1, 2, 4])
def test_fusing_is_a_weighted_mean_and_the_better_member_weighs_more(count):
    random = np.random.default_rng(count)
    scores, maps = 60 + 12 * random.random(count), torch.randn(count, 2, 3, 4)
    found = member_weights(scores.tolist())
    assert float(found.sum()) == pytest.approx(1)
    assert (found[scores.argsort()].diff() >= 0).all()
    torch.testing.assert_close(fuse(list(maps), found), sum(w * each for w, each in zip(found, maps, strict=True)))


def test_member_weights_worked_out_on_paper():
    assert member_weights([50, 50 + 4 * math.log(3)]).tolist() == pytest.approx([0.25, 0.75])
    assert member_weights([90, 10]).tolist() == pytest.approx([0.9, 0.1])


def test_each_member_gets_the_normalisation_that_it_states():
    caffe = dict(type='SegDataPreProcessor', mean=[10, 20, 30], std=[1, 2, 5], bgr_to_rgb=False)
    model = ensemble(stock=STOCK, lite=LITE, caffe={**STOCK, 'data_preprocessor': caffe})
    bgr = torch.tensor([50, 100, 200]).byte().view(3, 1, 1).repeat(1, 32, 32)
    images = model.data_preprocessor({'inputs': [bgr]})['inputs']
    wanted = {
        'stock': [(200 - 123.675) / 58.395, (100 - 116.28) / 57.12, (50 - 103.53) / 57.375],
        'lite': [73 / 128, -27 / 128, -77 / 128],
        'caffe': [40, 40, 34],
    }
    for name, values in wanted.items():
        assert model.member_input(name, images)[0, :, 0, 0].tolist() == pytest.approx(values, rel=1e-4)
    # Earlier releases gave every member ImageNet's, and stored none.
    model.load_state_dict({key: value for key, value in model.state_dict().items() if 'normalisation' not in key})
    assert model.member_input('lite', images)[0, :, 0, 0].tolist() == pytest.approx(wanted['stock'], rel=1e-4)


@pytest.mark.parametrize('partner_lr', [None, 1.0])
def test_a_pretrained_stock_member_keeps_its_statistics_and_learns_slowly(partner_lr):
    pretrained = {**STOCK['backbone'], 'init_cfg': dict(type='Pretrained', checkpoint='unused.pth')}
    model = ensemble(old={**STOCK, 'backbone': pretrained}, new=STOCK)
    model.begin_phase(Objective(freeze_bn='backbone'))
    assert (model.old.backbone.norm1.training, model.new.backbone.norm1.training) == (False, True)
    recipe = Config.fromfile(config_path('_base_/schedules/default.py'))
    optimizers = build_phase_optimizer(model, recipe, 1.0, partner_lr=partner_lr).optimizers
    rates = {weight: group['lr'] for each in optimizers for group in each.param_groups for weight in group['params']}
    layers = model.old.backbone.conv1, model.old.decode_head.conv_seg, model.new.backbone.conv1
    assert [rates[layer.weight] for layer in layers] == [0.015, 1, 1]


@pytest.mark.parametrize('name', ['backbone', 'own', 'final', 'a.b'])
def test_a_members_name_must_be_free(name):
    with pytest.raises(CAGError, match='cannot have that name'):
        MODELS.build({**smoke_config('unused').model, 'type': 'EnsembleSegmentor', 'members': {name: STOCK}})


def test_a_third_member_is_config_alone_and_no_image_is_measured_or_encoded_twice(tmp_path, monkeypatch):
    measured, encoded, predict, encode = [], [], Prediction.of, DINOv2.encode
    monkeypatch.setattr(Prediction, 'of', lambda model, images: measured.append(images) or predict(model, images))
    monkeypatch.setattr(DINOv2, 'encode', lambda self, images: encoded.append(images) or encode(self, images))
    changes = {**paired(tmp_path), **SHORT, 'model.members.third': STOCK, 'train_cfg.warmup': None}
    train(smoke_config('run', changes))
    sums = [float(images.sum()) for images in measured]
    assert max(map(sums.count, sums)) == 2  # once after each of the two phases
    assert len({float(images.sum()) for images in encoded}) == len(encoded)
    first, last = weights('run', 'pretrain'), weights('run')
    assert last['trust'].shape == (2,)
    assert read_evidence(WorkDir('run'), 'pretrain').added_weights == pytest.approx(first['trust'].tolist())
    assert not torch.equal(first['third.decode_head.conv_seg.weight'], last['third.decode_head.conv_seg.weight'])
    assert 0 <= summary('run')['expected']['mIoU'] <= 100
    encoded.clear()
    target = smoke_config('run').val_dataloader.dataset
    segmenter = mmseg_cag.load('run')
    segmenter.predict(DATASETS.build(target).get_data_info(0)['img_path'])
    assert not encoded
    image = save(Path('image.png'), blobs(0)[0])
    assert main(['export', 'run', '--out', 'plain']) == main(['export', 'run', '--out', 'model.cag']) == 0
    exported = inference_model(init_model('plain/config.py', 'plain/model.pth', 'cpu'), image).pred_sem_seg.data[0]
    assert (exported.numpy() == segmenter.predict(image)).mean() > 0.999
    assert (mmseg_cag.load('model.cag').predict(image) == segmenter.predict(image)).all()


def test_a_phase_without_source_terms_never_loads_the_source(finished_run, monkeypatch):
    losses = dict(_delete_=True, source_ce=0, target_ce_prob=1)
    changes = {**SHORT, 'load_from': str(finished_run / 'stage3/model.pth'), 'train_cfg.pretrain': None}
    changes |= {'train_cfg.warmup': None, 'train_cfg.stage.losses': losses, 'train_cfg.stage.augment': None}
    changes |= {'default_hooks.anchors.use_anchors': False, 'model.auxiliary_head': None}
    domains, loss = [], mmseg_cag.models.CAGSegmentor.loss

    def watched(model, inputs, samples):
        domains.extend(sample.get('domain') for sample in samples)
        return loss(model, inputs, samples)

    monkeypatch.setattr(mmseg_cag.models.CAGSegmentor, 'loss', watched)
    train(smoke_config('run', changes))
    assert set(domains) == {'target'}
    assert 'Anchor pass' not in log_text('run')
    assert not same_weights(weights('run'), weights(finished_run))
    with pytest.raises(CAGError, match='no term with a weight'):
        train(smoke_config('empty', {'train_cfg.pretrain.losses': dict(source_ce=0)}))
