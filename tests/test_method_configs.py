"""The ten methods on any config, and each of their terms against a plain statement of it."""

import colorsys
import copy
import math
from pathlib import Path

import cv2
import numpy as np
import pytest
import torch
import torch.nn.functional as F
from helpers import ONE_STAGE, PLAIN, SHORT, log_text, make_config, paired, smoke_config, smoke_model, summary, train
from mmseg.datasets import CityscapesDataset
from mmseg.registry import MODELS
from test_segmentor import batch

from mmseg_cag import CAGError, config_path
from mmseg_cag.api.methods import method_names, with_method
from mmseg_cag.api.rehearsal import group_of_one
from mmseg_cag.cli import main
from mmseg_cag.config_files import config_text
from mmseg_cag.engine.methods import apply_method
from mmseg_cag.engine.schedule import build_schedule
from mmseg_cag.methods.cbst import class_balanced_labels
from mmseg_cag.methods.dacs import blurred, jittered
from mmseg_cag.models import Objective
from mmseg_cag.models.batch import DomainBatch
from mmseg_cag.storage.checkpoints import network_state
from mmseg_cag.storage.pseudo_labels import read_pseudo_labels

METHODS = ['adaptsegnet', 'advent', 'cag', 'cbst', 'dacs', 'daformer', 'hrda', 'mic', 'oracle', 'source_only']


def phases_of(cfg, method=None):
    apply_method(with_method(cfg, method))
    return build_schedule(cfg.train_cfg)


@pytest.mark.parametrize('name', ['smoke', 'gta2cs', 'gta2cs_mic', 'carla2camvid_plus', 'carla2camvid_table'])
def test_all_methods_take_the_configs_steps_and_batch_norm(name):
    assert method_names() == METHODS
    given, random = phases_of(make_config(f'cag/{name}.py', 'run')), np.random.default_rng(0)
    for method in METHODS:
        phases = phases_of(make_config(f'cag/{name}.py', 'run'), method)
        assert {phase.objective.freeze_bn for phase in phases} == {given[0].objective.freeze_bn}
        assert (phases[0].lr, phases[0].ramp) == (given[0].lr, given[0].ramp)
        for images, per_step in random.integers(1, (3000, 17), (20, 2)).tolist():
            right = sum(phase.length(images, per_step) for phase in given)
            assert sum(phase.length(images, per_step) for phase in phases) == right, method


@pytest.mark.parametrize('method', METHODS[:-2] + METHODS[-1:])
def test_no_method_chooses_its_own_scale(method):
    cfg = smoke_config('run', {'default_hooks.scale': dict(type='ScaleSearchHook')})
    assert "stays at the config's scale" in apply_method(with_method(cfg, method))
    assert 'scale' not in cfg.default_hooks


def test_a_baseline_keeps_the_source_training_and_nothing_of_another_method():
    (phase,) = phases_of(make_config('cag/carla2camvid_plus.py', 'run'), 'source_only')
    assert (list(phase.objective.augment), phase.sampler['type']) == (['source_jitter'], 'RareClassSampler')
    (phase,) = phases_of(make_config('cag/gta2cs_mic.py', 'run'), 'source_only')
    assert (phase.objective, phase.sampler) == (Objective(freeze_bn='backbone'), None)
    cfg = make_config('cag/carla2camvid_plus.py', 'run')
    phases_of(cfg, 'cag')
    assert not {'thresholds', 'recentring', 'consensus'} & set(cfg.default_hooks.anchors)


def test_cag_on_the_authors_config_is_that_config():
    given, method = (phases_of(make_config('cag/gta2cs.py', 'run'), name) for name in (None, 'cag'))
    assert [phase.objective for phase in given[1:]] == [phase.objective for phase in method[1:]]
    assert [phase.length(2975, 4) for phase in given] == [phase.length(2975, 4) for phase in method]


@pytest.mark.parametrize('method', METHODS)
def test_every_method_trains_a_pair_under_ddp(tmp_path, method):
    changes = {**SHORT, **paired(tmp_path), 'default_hooks.report': None, 'val_dataloader': None}
    with group_of_one():
        train(with_method(smoke_config('run', {**changes, 'model.discriminator.channels': (4, 4)}), method))
    assert sum(phase['iters'] for phase in summary('run')['phases']) == 5
    assert summary('run')['method']['name'] == method
    assert ('Anchor pass' in log_text('run')) == (method == 'cag')
    assert ("trains on the target's true labels" in log_text('run')) == (method == 'oracle')


def test_the_flag_and_inheritance_give_one_run_that_resumes_from_its_stored_config():
    bases = [config_path('cag/smoke.py'), config_path('_base_/methods/dacs.py')]
    Path('mine.py').write_text(f'_base_ = {bases}')
    short = [
        '--cfg-options',
        'train_cfg.num_stages=0',
        'train_cfg.pretrain.iters=1',
        'method.stage.teacher.threshold=0.3',
    ]
    assert main(['train', 'mine.py', *short]) == main(['train', bases[0], '--method', 'dacs', *short]) == 0
    right = torch.load('work_dirs/mine/stage1/model.pth')['state_dict']
    Path('work_dirs/smoke_dacs/stage1/model.pth').unlink()
    assert main(['train', 'work_dirs/smoke_dacs/resolved_config.py', '--resume']) == 0
    torch.testing.assert_close(torch.load('work_dirs/smoke_dacs/stage1/model.pth')['state_dict'], right, rtol=0, atol=0)
    assert 'threshold=0.3' in Path('work_dirs/mine/resolved_config.py').read_text()


def test_a_plain_mmseg_config_needs_only_its_target(capsys):
    plain = {
        key: value
        for key, value in smoke_config('run').to_dict().items()
        if key not in ('runner_type', 'custom_imports')
    }
    plain['model'] = {key: plain['model'][key] for key in ('data_preprocessor', 'backbone', 'decode_head', 'test_cfg')}
    plain['model']['type'] = 'EncoderDecoder'
    plain['train_cfg'] = dict(type='IterBasedTrainLoop', max_iters=3, val_interval=10)
    plain['param_scheduler'] = [dict(type='LinearLR', end=1, by_epoch=False), dict(type='PolyLR', power=0.5, begin=1)]
    plain['default_hooks'] = dict(checkpoint=dict(type='CheckpointHook', by_epoch=False, interval=2))
    Path('plain.py').write_text(config_text(plain))
    assert main(['train', 'plain.py', '--method', 'advent']) == 0
    (phase,) = torch.load('run_advent/warmup/model.pth')['progress']['finished']
    assert [phase['settings'][key] for key in ('iters', 'ramp', 'power')] == [3, 1, 0.5]
    assert main(['train', 'plain.py', '--method', 'adevnt']) == 1
    assert 'Use one of adaptsegnet, advent' in capsys.readouterr().err


def test_the_oracle_trains_on_the_target_and_never_on_validation_images():
    cfg = with_method(smoke_config('run', {'train_cfg.num_stages': 0, 'train_cfg.pretrain.iters': 1}), 'oracle')
    domains = train(cfg).train_loop.domains
    trained, target = (
        {part.get_data_info(n)['img_path'] for n in range(len(part))} for part in (domains.source, domains.target)
    )
    assert trained == target
    cfg.merge_from_dict({'work_dir': 'leaky', 'target_dataloader.dataset.dataset.split': 'val'})
    with pytest.raises(CAGError, match='is also the validation image'):
        train(cfg)


@pytest.mark.parametrize('maps', ['softmax', 'entropy'])
def test_the_output_discriminator_against_two_plain_steps(maps):
    model = smoke_model(**{'decode_head.dropout_ratio': 0})
    model.begin_phase(Objective({'source_ce': 0, 'output_adversarial': dict(maps=maps)}, 'all'))
    data, twin = batch(model), copy.deepcopy(model.phase_modules['output_adversarial'].layers)
    assert [layer.kernel_size for layer in twin[::2]] == [(4, 4)] * 5

    def seen(image):
        p = F.interpolate(model(image[None], mode='tensor'), (32, 40), mode='bilinear').softmax(1)
        return p if maps == 'softmax' else -p * p.log2() / math.log2(6)

    source, target = map(seen, data['inputs'])
    fooled = -twin(target).sigmoid().log().mean()
    judged = -(twin(source.detach()).sigmoid().log().mean() + (1 - twin(target.detach()).sigmoid()).log().mean()) / 2
    losses = model(**data, mode='loss')
    (losses['loss_output_adversarial'] + losses['loss_discriminator']).backward()
    assert [losses['loss_output_adversarial'].item(), losses['loss_discriminator'].item()] == pytest.approx(
        [fooled.item(), judged.item()], rel=1e-5
    )
    classifier, judge = model.decode_head.conv_seg.weight, model.phase_modules['output_adversarial'].layers[0].weight
    torch.testing.assert_close(classifier.grad, torch.autograd.grad(fooled, classifier)[0], rtol=1e-3, atol=1e-9)
    torch.testing.assert_close(judge.grad, torch.autograd.grad(judged, twin[0].weight)[0], rtol=1e-3, atol=1e-8)


def test_cbst_labels_by_probability_over_threshold():
    probabilities = torch.tensor([[0.6, 0.4], [0.95, 0.05], [0.8, 0.2]]).T.view(1, 2, 1, 3)
    assert class_balanced_labels(probabilities.log(), torch.tensor([0.9, 0.3])).flatten().tolist() == [1, 0, 255]


def test_cbst_keeps_a_fifth_of_each_class(finished_run):
    start = {'load_from': str(finished_run / 'stage3/model.pth'), 'train_cfg.warmup': None, **ONE_STAGE}
    cfg = with_method(
        smoke_config('run', {**start, 'train_cfg.pretrain': dict(iters=1, lr=0, freeze_bn='all')}), 'cbst'
    )
    loop = train(cfg).train_loop
    loop.model.load_state_dict(torch.load('run/pretrain/model.pth')['state_dict'])
    images = torch.stack([item['inputs'] for item in loop.domains.target.images_only(PLAIN[::2])])
    won = loop.model.eval()(loop.model.data_preprocessor(dict(inputs=list(images)))['inputs']).argmax(1).flatten()
    labels = np.stack([read_pseudo_labels(path) for path in Path('run/stage1/pseudo_labels').iterdir()])
    assert (labels[:, 0] == 255).all()
    for index in (index for index in range(6) if (won == index).sum() > 100):
        assert (labels[:, 1] == index).sum() / (won == index).sum() == pytest.approx(0.2, abs=0.01)
    assert (labels[:, 1] != 255).mean() == pytest.approx(0.2, abs=0.02)


@pytest.mark.parametrize('seed', range(3))
def test_hue_and_saturation_against_colorsys(seed):
    torch.manual_seed(seed)
    images, amount = (torch.rand(1, 3, 5, 5) * 4).round() / 4, 0.5 * torch.rand(()).item() - 0.25
    for kind, change in ((2, lambda h, s: (h, min(s * (1 + amount), 1))), (3, lambda h, s: ((h + amount) % 1, s))):
        hsv = [colorsys.rgb_to_hsv(*pixel) for pixel in images[0].flatten(1).T.tolist()]
        right = [colorsys.hsv_to_rgb(*change(h, s), v) for h, s, v in hsv]
        torch.testing.assert_close(jittered(images, kind, amount)[0].flatten(1).T, torch.tensor(right))


def test_the_blur_against_opencv():
    images = torch.rand(1, 3, 40, 250)
    right = cv2.GaussianBlur(images[0].permute(1, 2, 0).numpy(), (25, 3), 1.15, sigmaY=1.15)
    np.testing.assert_allclose(blurred(images, 1.15)[0].permute(1, 2, 0), right, atol=1e-5)


def with_teacher(losses=None, freeze_bn='none', **teacher):
    model = smoke_model(**{'decode_head.dropout_ratio': 0})
    model.decode_head.conv_seg.weight.data *= 5
    teacher = dict(type='BatchQualityTeacher', threshold=0.5, **teacher)
    model.begin_phase(Objective({'source_ce': 1, **(losses or {})}, freeze_bn, {}, teacher))
    model.teacher.prepare(model, 400)
    return model


def test_the_teacher_weighs_the_batch_and_ignores_its_top_and_bottom():
    model, images = with_teacher(ignore_top=2 / 32, ignore_bottom=8 / 32, momentum=0.001), torch.randn(2, 3, 32, 32)
    confidence, classes = F.interpolate(model(images, mode='tensor'), (32, 32), mode='bilinear').softmax(1).max(1)
    valid = torch.ones(2, 32, 32, dtype=torch.bool)
    data = DomainBatch(images[:0], classes[:0], images, classes[:0], valid[:0], valid)
    assert (model.teacher.label(data)[:, 1] == classes).float().mean() > 0.999
    share = (confidence >= 0.5).float().mean().item()
    assert 0.1 < share < 0.9
    assert data.target_weights[:, :, 5].tolist() == [pytest.approx([0] * 2 + [share] * 22 + [0] * 8, abs=0.002)] * 2


def test_the_teacher_of_a_short_run_is_the_mean_of_all_its_students():
    model = with_teacher(momentum=0.001)
    for step in range(41):
        model.decode_head.conv_seg.bias.data.fill_(step)
        model.after_update()
    assert model.teacher.network.decode_head.conv_seg.bias.tolist() == pytest.approx([20] * 6)


def test_masked_images_leave_no_trace_in_the_running_statistics():
    def statistics(losses):
        model = with_teacher(losses)
        data = batch(model)
        for _ in range(2):
            model(**data, mode='loss')
        return torch.cat([value for key, value in network_state(model.state_dict()).items() if 'running_' in key])

    plain = dict(target_ce_prob=1)
    assert torch.equal(statistics({**plain, 'masked': dict(type='MaskedImageConsistency')}), statistics(plain))


def test_mic_against_a_plain_loop():
    model = with_teacher(dict(masked=dict(type='MaskedImageConsistency', patches=8, strength=0)), 'all')
    data, seen = batch(model), []
    hook = model.backbone.register_forward_pre_hook(lambda _, inputs: seen.append(inputs[0]))
    found = model(**data, mode='loss')['loss_masked'].item()
    hook.remove()
    masked, target = seen[-1], data['inputs'][1:]
    hidden = (masked == 0).all(1)[0, :24, :32].reshape(6, 4, 8, 4).float().mean((1, 3))
    assert set(hidden.flatten().tolist()) == {0, 1}
    assert hidden.mean() == pytest.approx(0.7, abs=0.15)
    teacher, student = (
        F.interpolate(model(image, mode='tensor'), (32, 40), mode='bilinear').softmax(1)[0, :, :24, :32].flatten(1).T
        for image in (target, masked)
    )
    quality = np.mean([pixel.max().item() >= 0.5 for pixel in teacher])
    errors = [-math.log(mine[theirs.argmax()].item()) for mine, theirs in zip(student, teacher, strict=True)]
    assert found == pytest.approx(quality * np.mean(errors), rel=1e-3)
    assert found > 0


@pytest.mark.parametrize(
    ('names', 'given', 'indices'),
    [
        (CityscapesDataset.METAINFO['classes'], 'things', [6, 7, 11, 12, 13, 14, 15, 16, 17, 18]),
        (['Impervious_Surfaces', 'low_vegetation', 'car'], 'things', [2]),
        (['road', 'water'], 'things', [0, 1]),
        (['road', 'car', 'bus'], ['bus', 1], [2, 1]),
        (['road', 'car'], [11, 12], 'names \\[11, 12\\], but the model has the 2 classes'),
        (['road', 'car'], ['cars'], "names \\['cars'\\]"),
    ],
)
def test_thing_classes_are_derived_or_refused(names, given, indices):
    model, term = (
        smoke_model(**{'decode_head.num_classes': len(names)}),
        MODELS.build(dict(type='thing_features', classes=given)),
    )
    model.class_names = names
    if isinstance(indices, str):
        with pytest.raises(CAGError, match=indices):
            term.begin(model)
    else:
        term.begin(model)
        assert term.indices == indices


def test_rare_class_sampling_passes_over_images_with_too_little_of_the_class():
    sampler, random = (
        MODELS.build(dict(type='TemperedClassSampler', temperature=9, min_pixels=5)),
        np.random.default_rng(0),
    )
    sampler.fit(np.array([[90, 5, 0], [3, 6, 2]]))
    assert {sampler.draw(random) for _ in range(100)} == {(0, 0), (1, 1), (1, 2)}


def test_deeplab_v2s_logits_are_the_sum_of_its_branches():
    head, maps = MODELS.build(dict(type='DeepLabV2Classifier', in_channels=4, num_classes=3)), torch.randn(1, 4, 30, 30)
    head.init_weights()
    right = sum(
        F.conv2d(maps, conv.weight, conv.bias, 1, rate, rate)
        for conv, rate in zip(head.branches, (6, 12, 18, 24), strict=True)
    )
    torch.testing.assert_close(head([maps]), right)
    assert sum(weight.numel() for weight in head.parameters() if weight.requires_grad) == 4 * (3 * 4 * 9 + 3)
