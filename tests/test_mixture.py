"""The Gaussian mixture on an encoder's features of the target, which relabels whole regions."""

import numpy as np
import pytest
import torch
from helpers import ONE_STAGE, paired, run_processes, sabotage, same_weights, smoke_config, train, weights
from mmengine.config import Config
from mmseg.registry import MODELS
from scipy.stats import multivariate_normal

from mmseg_cag import CAGError
from mmseg_cag.equations.mixture import discriminant, pooled
from mmseg_cag.methods.cag.labeller import Labeller
from mmseg_cag.storage.files import read_arrays
from mmseg_cag.storage.pseudo_labels import read_pseudo_labels


def logits_of(stored, features):
    return features @ torch.from_numpy(stored['mixture_weights']) + torch.from_numpy(stored['mixture_biases'])


@pytest.mark.parametrize('seed', range(4))
def test_the_discriminant_is_the_posterior_of_gaussians_with_one_covariance(seed):
    random = np.random.default_rng(seed)
    rows = random.normal(size=(200, 3)) @ (np.eye(3) + random.random((3, 3)) / 2)
    memberships = torch.from_numpy(rows @ random.normal(size=(3, 4))).softmax(1).numpy()
    means = [np.average(rows, 0, column) for column in memberships.T]
    covariance = sum(
        share * np.outer(row - mean, row - mean)
        for row, shares in zip(rows, memberships, strict=True)
        for mean, share in zip(means, shares, strict=True)
    )
    joint = np.stack([multivariate_normal(mean, covariance / 200).pdf(rows) for mean in means], 1) * memberships.sum(0)
    slopes, biases = discriminant(torch.from_numpy(rows), torch.from_numpy(memberships))
    found = (torch.from_numpy(rows) @ slopes + biases).softmax(1)
    np.testing.assert_allclose(found, joint / joint.sum(1, keepdims=True), atol=2e-3)


@pytest.mark.parametrize('seed', range(4))
def test_cells_that_the_network_is_sure_and_wrong_about_join_their_cluster(seed):
    torch.manual_seed(seed)
    truth = torch.arange(6000) % 3
    features = 40 + 0.7 * torch.randn(3, 400)[truth] + torch.randn(6000, 400)
    said = torch.where((truth == 2) & (torch.rand(6000) < 0.15), 0, truth)
    probabilities = (4 * torch.eye(3)[said]).softmax(1)
    stored = MODELS.build(dict(type='TargetMixture'))(features.half(), probabilities)
    assert (said != truth).sum() > 250
    assert (pooled(probabilities, logits_of(stored, features)).argmax(1) != truth).sum() < 10


@pytest.mark.parametrize('cells', [1, 3, 500])
@pytest.mark.parametrize('spread', [0, 1], ids=['blank images', 'noise'])
def test_features_that_tell_nothing_change_no_label_and_make_up_no_class(cells, spread):
    torch.manual_seed(0)
    features, said = 1 + spread * torch.randn(cells, 64), torch.arange(cells) % 2
    probabilities = torch.eye(3)[said]
    stored = MODELS.build(dict(type='TargetMixture'))(features, probabilities)
    assert torch.equal(pooled(probabilities, logits_of(stored, features)).argmax(1), said)
    assert stored['mixture_rare'].tolist() == [False, cells == 1, True]


@pytest.mark.parametrize('rare', [False, True])
def test_a_common_class_gains_a_region_but_no_thin_line_or_confidence_changes(tmp_path, monkeypatch, rare):
    model = MODELS.build(smoke_config(tmp_path, paired(tmp_path)).model).eval()
    classes, encoder = model.num_classes, model.partner.backbone.encoder
    cells, logits = torch.zeros(1, 1, 8, 8), torch.zeros(1, classes, 64, 64)
    cells[..., 1:4, 1:4] = 1  # the encoder sees a block of class 1, which the network misses
    logits[:, 0] = 2
    logits[:, 2, 50:52] = 3  # and the network a line of class 2, which the encoder misses
    monkeypatch.setattr(encoder, 'cached_features', lambda image: cells)
    monkeypatch.setattr(model, 'features_and_logits', lambda images: (encoder.joined(images), logits))
    labeller, stored = Labeller(model), {'mixture_weights': np.zeros((1, classes), np.float32)}
    stored['mixture_weights'][0, 1], stored['mixture_biases'] = 40, 20 * np.eye(classes, dtype=np.float32)[0]
    stored['mixture_rare'] = np.arange(classes) == (1 if rare else 2)
    MODELS.build(dict(type='TargetMixture')).apply(labeller, stored)
    found = labeller.outputs(torch.zeros(1, 3, 64, 64))[0][1]
    assert found.argmax(1)[0, 12:28, 12:28].eq(0 if rare else 1).all()
    assert torch.equal(found[..., 36:, :], logits[..., 36:, :])
    assert torch.equal(found[..., 36:], logits[..., 36:])


def test_a_stage_stores_it_and_labels_alike_on_two_ranks_and_after_a_kill(tmp_path):
    changes = {**paired(tmp_path), **ONE_STAGE, 'train_cfg.stage.iters': 2, 'default_hooks.anchors.prob_threshold': 0}
    changes |= {'train_cfg.warmup': None, 'default_hooks.report': None, 'default_hooks.assessment': None}
    train(smoke_config(tmp_path / 'source', {**changes, 'train_cfg.num_stages': 0}))
    changes |= {'load_from': str(tmp_path / 'source/pretrain/model.pth'), 'train_cfg.pretrain': None}
    train(smoke_config(tmp_path / 'without', {**changes, 'default_hooks.anchors.mixture': None}))
    train(smoke_config(tmp_path / 'one', changes))
    assert run_processes(tmp_path / 'two', changes, ranks=2) == [0, 0]
    assert run_processes(tmp_path / 'killed', {**changes, **sabotage(1)}) != [0]
    for path in (tmp_path / 'killed/stage1/pseudo_labels').iterdir():
        path.unlink()
    train(smoke_config(tmp_path / 'killed', {**changes, 'resume': True}))

    def labels(name):
        return np.stack([read_pseudo_labels(path) for path in sorted(tmp_path.glob(f'{name}/stage1/pseudo_labels/*'))])

    assert read_arrays(tmp_path / 'one/stage1/labelling.npz')['mixture_weights'].shape[0] == 128
    assert (labels('one') != labels('without')).any()
    assert np.array_equal(labels('one'), labels('two'))
    assert same_weights(weights(tmp_path / 'one'), weights(tmp_path / 'killed'))


def test_the_default_recipe_has_it(paired_run):
    cfg = Config.fromfile(paired_run / 'run/resolved_config.py')
    assert cfg.default_hooks.anchors.mixture.type == 'TargetMixture'
    assert np.isfinite(read_arrays(paired_run / 'run/stage1/labelling.npz')['mixture_weights']).all()


def test_its_settings_are_checked():
    with pytest.raises(CAGError, match=r'TargetMixture\.rounds'):
        MODELS.build(dict(type='TargetMixture', rounds=0))
