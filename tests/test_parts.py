"""The parts of the plus recipe."""

import copy

import numpy as np
import pytest
import torch
from helpers import smoke_model
from mmseg.registry import MODELS

from mmseg_cag import CAGError, parts
from mmseg_cag.datasets import RandomClassCrop
from mmseg_cag.engine.passes import covering_sample
from mmseg_cag.methods import AnchorHook
from mmseg_cag.models import Objective
from mmseg_cag.models.batch import DomainBatch
from mmseg_cag.models.losses import ClassWeighting

pytestmark = pytest.mark.core


@pytest.fixture(params=range(3))
def batch(request):
    """Two source images and three target images, whose last four columns are padding."""
    torch.manual_seed(request.param)
    valid = torch.arange(24).expand(3, 20, 24) < 20
    labels = torch.randint(4, (2, 20, 24)).masked_fill(~valid[:2], 255)
    return DomainBatch(
        torch.rand(2, 3, 20, 24), labels, torch.rand(3, 3, 20, 24) ** 3, torch.full((3, 2, 20, 24), 9), valid[:2], valid
    )


def test_histogram_matching_takes_the_targets_quantiles_and_keeps_order(batch):
    before = batch.source.clone()
    parts.HistogramMatch(probability=1)(batch)
    new, old, target = (images[:2, ..., :20].flatten(2) for images in (batch.source, before, batch.target))
    assert (new.sort().values - target.sort().values).abs().mean() < 0.005
    assert (new.gather(2, old.argsort()).diff() >= 0).all()
    assert torch.equal(batch.source[..., 20:], before[..., 20:])


def test_class_mixing_pastes_half_the_classes_with_their_labels(batch):
    before = batch.target.clone()
    parts.ClassMix()(batch)
    for index, partner in enumerate((0, 1, 0)):
        classes = [label for label in batch.target_labels[index].unique().tolist() if label != 9]
        pasted = torch.isin(batch.source_labels[partner], torch.tensor(classes))
        assert len(classes) == 2
        assert torch.equal(batch.target[index], torch.where(pasted, batch.source[partner], before[index]))
        assert (batch.target_labels[index] == torch.where(pasted, batch.source_labels[partner], 9)).all()


def test_class_mixing_never_hides_the_whole_target(batch):
    batch.source_labels[:] = 1
    parts.ClassMix(share=1)(batch)
    assert (batch.target_labels == 9).all()


def test_jitter_changes_only_its_domain_and_nothing_at_zero_strength(batch):
    before = copy.deepcopy(batch)
    parts.PhotometricJitter(strength=0)(batch)
    torch.testing.assert_close(batch.target, before.target)
    parts.PhotometricJitter()(batch)
    assert (batch.target - before.target).abs().mean() > 0.01
    assert 0 <= batch.target.min() <= batch.target.max() <= 1
    assert torch.equal(batch.source, before.source)
    assert torch.equal(batch.target[..., 20:], before.target[..., 20:])


def test_patch_masking_blanks_its_share_and_keeps_the_labels(batch):
    parts.PatchMask(probability=1, ratio=0.7)(batch)
    blank = batch.target == 0.5
    assert blank.float().mean() == pytest.approx(0.7, abs=0.08)
    assert torch.equal(blank[..., ::2, ::2], blank[..., 1::2, 1::2])
    assert (batch.target_labels == 9).all()


def test_class_thresholds_grow_by_stage_under_a_ceiling():
    scores, classes = torch.tensor([*range(1, 11), 50.0, 60.0]), torch.tensor([0] * 10 + [1, 1])
    part = parts.ClassThresholds(keep=0.5, growth=0.2, most=0.8)
    for stage, lowest in ((1, 6), (2, 4), (3, 3)):
        assert part(scores, classes, torch.full((3,), 20.0), stage).tolist() == pytest.approx([lowest, 20, 20])


def test_consensus_drops_labels_that_the_other_kind_contradicts():
    scores, classes = torch.tensor([[2.0, 3.0], [0.7, 0.9]]), torch.tensor([[0, 1], [0, 2]])
    assert torch.equal(parts.Consensus(mutual=False)(scores, classes), torch.tensor([[2, 0], [0.7, 0.9]]))
    assert torch.equal(parts.Consensus(mutual=True)(scores, classes), torch.tensor([[2, 0], [0.7, 0]]))


@pytest.mark.parametrize('scale', [1, 1000])
def test_recentring_follows_a_shifted_class_at_any_scale(scale):
    rows, anchors = (
        torch.tensor([[4.0], [4.0], [5.5], [14.0], [14.0], [14.0]]),
        torch.tensor([[0.0], [10.0], [4.0], [99.0]]),
    )
    centres = parts.AnchorRecentring()(rows * scale, anchors * scale, torch.tensor([True, True, False, True]))
    assert (centres / scale).flatten().tolist() == pytest.approx([13.5 / 4, 13, 4, 99])


def test_rare_classes_are_drawn_and_weighted_by_their_share():
    pixels = np.array([[90, 0, 0], [0, 10, 0]])
    sampler, random = parts.RareClassSampler(probability=1), np.random.default_rng(0)
    sampler.fit(pixels)
    draws = [sampler.draw(random) for _ in range(2000)]
    assert set(draws) == {(0, 0), (1, 1)}
    assert draws.count((1, 1)) / 2000 == pytest.approx(0.75, abs=0.03)
    weighting = ClassWeighting(torch.tensor(parts.RareClassWeights(power=0.5)(pixels)), None)
    assert weighting.sample(None, torch.tensor([[[[0, 1, 255]]]])).flatten().tolist() == pytest.approx([0.5, 1.5, 0])


def test_the_crop_keeps_the_drawn_class_in_view():
    np.random.seed(0)
    for y, x in np.random.randint(50, size=(30, 2)):
        labels = np.zeros((50, 50), np.uint8)
        labels[y, x] = 3
        results = dict(img=labels, gt_seg_map=labels, seg_fields=['gt_seg_map'], focus_class=3)
        crop = RandomClassCrop((8, 60))(results)['gt_seg_map']
        assert (crop.shape, crop.max()) == ((8, 50), 3)


@pytest.mark.parametrize('seed', range(5))
def test_a_sample_of_the_source_covers_every_class(seed):
    pixels = np.random.default_rng(seed).random((200, 5)) < [1, 0.5, 0.05, 0.02, 0]
    for size in (1, 30):
        chosen = covering_sample(pixels, size)
        assert (pixels[chosen].any(0) == pixels.any(0)).all()
        assert size <= len(chosen) <= max(size, 4)


def test_the_pretrained_loss_is_relative():
    backbone, images = smoke_model().backbone, torch.randn(1, 3, 32, 32)
    loss = parts.PretrainedFeatureLoss()
    loss.remember(backbone)
    backbone.eval()
    assert loss(images, backbone(images)) == 0
    assert loss(images, [1.5 * backbone(images)[-1]]).item() == pytest.approx(0.25)
    assert not loss.state_dict()


def test_the_teacher_and_its_anchors_move_by_their_momenta(batch):
    model = smoke_model()
    model.set_anchors(torch.rand_like(model.anchors), torch.arange(6) < 5)
    settings = dict(type='MeanTeacher', momentum=0.25, anchor_momentum=0.1, prob_threshold=0, relative_margin=0)
    model.begin_phase(Objective(dict(source_ce=1, target_ce=1), 'all', teacher=settings))
    teacher, start = model.phase_modules['teacher'], model.decode_head.conv_seg.bias.clone()
    model.decode_head.conv_seg.bias.data += 4
    model.after_update()
    torch.testing.assert_close(teacher.network.decode_head.conv_seg.bias, start + 1)

    teacher.network.decode_head.conv_seg.bias[5] = 99  # a class that the source lacks is never a label
    labels = teacher.label(batch)
    assert (labels[..., 20:] == 255).all()
    assert (labels[..., :20] < 5).all()
    features = teacher.network.features_and_logits(batch.source)[0].permute(0, 2, 3, 1)
    mean = features[batch.source_labels[:, 2::4, 2::4] == 1].mean(0)
    torch.testing.assert_close(teacher.anchors[1], 0.9 * model.anchors[1] + 0.1 * mean)
    assert torch.equal(teacher.anchors[4], model.anchors[4])


def test_an_anchor_counts_only_where_its_class_is_plausible():
    """Class 2 has the nearest anchor at all three pixels, but a probability of 0.15 at the last one alone."""
    probabilities = torch.tensor([[0.9, 0.05, 0.05], [0.5, 0.4, 0.1], [0.5, 0.3, 0.2]]).T[None, :, None]
    distances = torch.tensor([3.0, 2, 1]).view(1, 3, 1, 1).expand(-1, -1, 1, 3)
    part = MODELS.build(dict(type='PlausibleClasses'))
    assert part(distances, probabilities.log()).argmin(1).tolist() == [[[0, 1, 2]]]
    flat = torch.linspace(0.1, 0, 20).view(1, 20, 1, 1)  # no class has 0.15, so the likeliest stands alone
    assert part(torch.arange(20.0, 0, -1).view(1, 20, 1, 1), flat).argmin(1).item() == 0


@pytest.mark.parametrize('kind', ['AnchorRecentring', 'Consensus', 'PlausibleClasses', 'ShareGuard'])
def test_a_refiner_that_compares_with_anchors_is_refused_without_them(kind):
    with pytest.raises(CAGError, match='use_anchors is False, but default_hooks.anchors.mine needs anchors'):
        AnchorHook(use_anchors=False, mine=dict(type=kind))


@pytest.mark.parametrize('all_borders', [False, True])
def test_thin_doubt_keeps_its_labels_in_a_street_only_with_all_borders(all_borders):
    street, surface = torch.tensor([0.45, 0.45, 0.1]), torch.tensor([0.98, 0.02])
    guard, usual = (MODELS.build(dict(type='ShareGuard', all_borders=value)) for value in (all_borders, False))
    assert guard(street, street)[2].unique().tolist() == [all_borders]
    assert not guard(street, street)[:2].any()
    assert torch.equal(guard(surface, surface)[:, 0, 1], usual(surface, surface)[:, 0, 1])
