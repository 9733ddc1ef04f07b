"""Each equation against a plain loop over pixels."""

import itertools
import math

import pytest
import torch

from mmseg_cag import equations as eq
from mmseg_cag.models import AnchorDistanceLoss

pytestmark = pytest.mark.core
CLASSES, ABSENT = 4, 2


def cells(maps):
    return itertools.product(range(maps.shape[0]), range(maps.shape[-2]), range(maps.shape[-1]))


@pytest.fixture(params=[(0, torch.float32), (1, torch.float32), (2, torch.float16), (3, torch.bfloat16)], ids=str)
def case(request):
    """Three images: one plain, one padded, one all ignored. One class is absent."""
    seed, dtype = request.param
    torch.manual_seed(seed)
    features = (torch.randn(3, 5, 4, 6) * 3 + 200 * (seed == 2)).to(dtype)  # 200 squared overflows fp16 sums
    if seed % 2:
        features = features.contiguous(memory_format=torch.channels_last)
    labels = torch.tensor([0, 1, 3, 255])[torch.randint(4, (3, 4, 6))]
    labels[1, 3:], labels[1, :, 4:], labels[2] = 255, 255, 255
    members = [
        [features[n, :, y, x].double() for n, y, x in cells(labels) if labels[n, y, x] == c] for c in range(CLASSES)
    ]
    anchors = torch.stack([sum(own) / len(own) if own else torch.zeros(5).double() for own in members]).float()
    with torch.autocast('cpu', torch.bfloat16, enabled=dtype != torch.float32):
        yield features, labels, anchors, torch.tensor([bool(own) for own in members])


def distance(features, anchors, n, y, x, c):
    return math.dist(features[n, :, y, x].tolist(), anchors[c].tolist())


def test_anchors(case):
    features, labels, expected, _ = case
    sums, counts = eq.class_sums(features, labels, CLASSES)
    anchors, present = eq.mean_anchors(sums.sum(0), counts.sum(0))
    assert present.tolist() == [True, True, False, True]
    torch.testing.assert_close(anchors, expected)


def test_distances_active_states_and_labels(case):
    features, _, anchors, present = case
    distances = eq.anchor_distances(features, anchors, present)
    labels = eq.assign_labels(*eq.anchor_margins(distances), 0.5)
    assert distances.dtype == torch.float32
    assert distances[:, ABSENT].isinf().all()
    for n, y, x in cells(features):
        ranked = sorted((distance(features, anchors, n, y, x, c), c) for c in range(CLASSES) if present[c])
        assert [distances[n, c, y, x].item() for _, c in ranked] == pytest.approx([d for d, _ in ranked], rel=1e-5)
        assert labels[n, y, x] == (ranked[0][1] if ranked[1][0] - ranked[0][0] > 0.5 else 255)
    assert 0 < (labels == 255).sum() < labels.numel()


def test_probability_labels_and_cross_entropy(case):
    logits, truth = case[0][:, :CLASSES], case[1]
    labels, terms = eq.assign_labels(*eq.top_probabilities(logits), 0.8), []
    for n, y, x in cells(logits):
        powers = [math.exp(value) for value in logits[n, :, y, x].tolist()]
        best = max(powers)
        assert labels[n, y, x] == (powers.index(best) if best / sum(powers) > 0.8 else 255)
        if truth[n, y, x] != 255:
            terms.append(-math.log(powers[truth[n, y, x]] / sum(powers)))
    assert eq.cross_entropy(logits.float().log_softmax(1), truth) == pytest.approx(sum(terms) / len(terms), rel=1e-4)


@pytest.mark.parametrize('normalize', ['none', 'channels', 'spacing'])
def test_pixel_distance_loss(case, normalize):
    features, labels, anchors, present = case
    labels[0, 0, 0] = ABSENT
    terms = [
        distance(features, anchors, *at, labels[at]) ** 2 for at in cells(labels) if labels[at] not in (255, ABSENT)
    ]
    known = anchors[present].tolist()
    spacing = sorted(min(math.dist(a, b) for b in known if b is not a) for a in known)[1]
    divisor = {'none': 1, 'channels': 5, 'spacing': spacing**2}[normalize]
    loss = AnchorDistanceLoss(normalize=normalize)(features, labels, anchors, present)
    assert loss == pytest.approx(sum(terms) / len(terms) / divisor, rel=1e-4)


def test_anchors_and_loss_from_each_images_class_means():
    # Cells by image and class: unequal shares, and counts just at and just under the least of 3.
    counts = [(14, 3, 0, 2), (3, 12, 0, 4), (2, 5, 0, 0)]
    rows = [[c for c, count in enumerate(own) for _ in range(count)] + [255] * (24 - sum(own)) for own in counts]
    labels, random = torch.tensor(rows).view(3, 4, 6), torch.Generator().manual_seed(0)
    features = torch.randn(3, 5, 4, 6, generator=random) + 2 * torch.arange(3.0).view(3, 1, 1, 1)
    anchors, present = torch.randn(CLASSES, 5, generator=random), torch.tensor([True, True, True, False])
    images = [(0, 1), (0, 1, 2), (), (1,)]  # that count, by class
    means = [[features[n, :, labels[n] == c].mean(1) for n in own] for c, own in enumerate(images)]
    gaps = [gap for c in (0, 1) for mean in means[c] for gap in (mean - anchors[c]).abs().tolist()]
    assert min(gaps) < 1 < max(gaps)  # both branches of SmoothL1
    right = sum(gap**2 / 2 if gap < 1 else gap - 0.5 for gap in gaps) / len(gaps)
    loss = AnchorDistanceLoss('class_mean', min_pixels=3, loss_weight=10)(features, labels, anchors, present)
    assert loss.item() == pytest.approx(10 * right, rel=1e-5)
    sums, votes = eq.image_mean_sums(*eq.class_sums(features, labels, CLASSES), 3)
    found, has_anchor = eq.mean_anchors(sums.sum(0), votes.sum(0))
    assert has_anchor.tolist() == [True, True, False, True]
    torch.testing.assert_close(found, torch.stack([sum(own) / len(own) if own else torch.zeros(5) for own in means]))


def test_no_counted_pixel_gives_zero_loss_and_gradient(case):
    features, labels, anchors, present = case
    features, nothing = features.clone().requires_grad_(), torch.full_like(labels, 255)
    total = eq.cross_entropy(features.float().log_softmax(1), nothing)
    total = total + sum(
        AnchorDistanceLoss(mode)(features, nothing, anchors, present) for mode in ('pixel', 'class_mean')
    )
    total.backward()
    assert total == 0
    assert not features.grad.any()


def test_margin_is_strict_and_needs_two_anchors():
    anchors, feature = torch.tensor([[0.0], [4.0]]), torch.ones(1, 1, 1, 1)
    both = eq.anchor_margins(eq.anchor_distances(feature, anchors, torch.tensor([True, True])))
    assert [eq.assign_labels(*both, margin).item() for margin in (1.99, 2.0)] == [0, 255]
    for present in ([True, False], [False, False]):
        alone = eq.anchor_margins(eq.anchor_distances(feature, anchors, torch.tensor(present)))
        assert eq.assign_labels(*alone, 0.0).item() == 255
        assert eq.anchor_spacing(anchors, torch.tensor(present)) == 0


def test_distances_across_bands_of_pixels():
    torch.manual_seed(0)
    features, anchors = torch.randn(2, 3, 70, 130), torch.randn(3, 3)
    expected = (features[:, None] - anchors[None, :, :, None, None]).norm(dim=2)
    torch.testing.assert_close(
        eq.anchor_distances(features, anchors, torch.ones(3).bool()), expected, atol=1e-3, rtol=0
    )


def test_adversarial_loss_on_paper():
    scores = torch.tensor([0.0, math.log(3)])  # probabilities 1/2 and 3/4
    assert eq.adversarial_loss(scores, True) == pytest.approx(-(math.log(0.5) + math.log(0.75)) / 2)
    assert eq.adversarial_loss(scores, False) == pytest.approx(-(math.log(0.5) + math.log(0.25)) / 2)
    assert eq.adversarial_loss(torch.tensor([0.0, 3.0]), True, least_squares=True) == 2.5


def test_labels_go_to_the_cell_whose_centre_they_lie_under():
    assert eq.resize_labels(torch.arange(12).view(1, 1, 12), (1, 3)).flatten().tolist() == [2, 6, 10]
    assert eq.resize_labels(torch.arange(2).view(1, 1, 2), (1, 6)).flatten().tolist() == [0, 0, 0, 1, 1, 1]


def test_class_quantiles_keep_their_share_and_ties():
    scores, classes = torch.tensor([0.1, 0.2, 0.3, 0.4, 1.0, 1.0]), torch.tensor([0, 0, 0, 0, 1, 1])
    thresholds = eq.class_quantiles(scores, classes, 3, 0.5)
    assert eq.assign_labels(scores, classes, thresholds).tolist() == [255, 255, 0, 0, 1, 1]
    assert thresholds[2].isnan()
