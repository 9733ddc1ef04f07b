"""The correction, the choice of questions and the judge, against plain loops and made-up targets of known truth."""

import math

import pytest
import torch

from mmseg_cag.answers.choosing import choose_questions
from mmseg_cag.answers.fitting import Observations, fit_correction
from mmseg_cag.answers.pool import Pool
from mmseg_cag.answers.scoring import estimate_score
from mmseg_cag.engine.assessment.estimate import too_thin
from mmseg_cag.equations.correction import Prior, answer_log_likelihood, expected_ious, fit_answers, kernel_sum
from mmseg_cag.equations.questions import most_informative, sample_pixels
from mmseg_cag.models.correction import Descriptor

pytestmark = pytest.mark.core


@pytest.fixture(autouse=True)
def _seeded():
    torch.manual_seed(0)


def test_the_kernel_against_a_plain_loop():
    rows, points, coefficients = torch.randn(3, 2), torch.randn(70, 2), torch.randn(70, 4)
    found = kernel_sum(rows, points, coefficients, torch.tensor([[4.0, 1.0], [2.0, 3.0]]))
    for row, values in zip(rows.tolist(), found, strict=True):
        squares = [math.dist(row, point) ** 2 for point in points.tolist()]
        weights = torch.tensor([4 * math.exp(-square / 2) + 2 * math.exp(-3 * square / 2) for square in squares])
        torch.testing.assert_close(values, weights @ coefficients, atol=1e-4, rtol=1e-4)


def test_the_likelihood_and_the_overlaps_on_paper():
    around = torch.tensor([[[0.9, 0.1], [0.5, 0.5]]]).log()
    assert answer_log_likelihood(around, torch.tensor([1]), 0.1).exp().item() == pytest.approx(0.9 * 0.3 + 0.05)
    # Class 0 is predicted on 2 pixels, of which 1.6 are right, and it is missed on 0.4. Class 1 has 0.6 of 1.4.
    ious = expected_ious(torch.tensor([[0.8, 0.2], [0.4, 0.6]]), torch.tensor([0, 1]), torch.tensor([2.0, 1.0]))
    assert ious.tolist() == pytest.approx([1.6 / 2.4, 0.6 / 1.4])


def test_one_answer_moves_its_point_to_the_mode_of_the_posterior():
    # Under a variance of 1 the logits end at (-f, f), where f = 1 - sigmoid(2 f) = 0.3374.
    prior = Prior(torch.tensor([[1.0, 1.0]]), slips=0)
    fits = fit_answers(torch.zeros(1, 2), torch.zeros(1, 1, 2), torch.tensor([1]), prior, torch.ones(1, 1).bool())
    assert fits.around.flatten().tolist() == pytest.approx([-0.3374, 0.3374], abs=0.01)


def test_the_greedy_choice_against_the_posterior_variance():
    points, noise = torch.randn(20, 2).double(), torch.rand(12).double() + 0.1
    covariance, taken = (-(torch.cdist(points, points) ** 2)).exp(), [0, 1]

    def explained(rows):
        inverse = torch.linalg.inv(covariance[rows][:, rows] + noise[rows].diag())
        return (covariance[12:][:, rows] @ inverse @ covariance[rows][:, 12:]).trace()

    for _ in range(4):
        taken.append(max((row for row in range(12) if row not in taken), key=lambda row: explained([*taken, row])))
    assert most_informative(covariance[:12, :12], covariance[:12, 12:], noise, 2, 4) == [row - 2 for row in taken[2:]]


def test_the_sample_favours_a_rare_class_and_its_weights_undo_that():
    logits = torch.randn(20_000, 2) + torch.tensor([3.0, 0.0])
    rows, weights = sample_pixels(logits, 2000, torch.Generator().manual_seed(0))
    rare = logits.argmax(1) == 1
    assert rare[rows].float().mean() > 4 * rare.float().mean()
    assert weights[rare[rows]].sum().item() == pytest.approx(rare.sum().item(), rel=0.15)


def made_up(mistaken, count=3000):
    """Six kinds of thing in three classes. The model may take the first kind for the second class."""
    kinds = torch.arange(count) % 6
    descriptors = torch.nn.functional.normalize(torch.eye(6)[kinds] + 0.15 * torch.randn(count, 6))
    true_logits = 4 * torch.eye(3)[kinds // 2] + torch.randn(count, 3)
    truth = torch.multinomial(true_logits.softmax(1), 1)[:, 0]
    logits = torch.where((kinds == 0)[:, None] & mistaken, true_logits[:, [1, 0, 2]], true_logits)
    first = torch.where(kinds == 2, 0, logits.argmax(1))
    return Pool(
        torch.zeros(count, 3).long(), torch.ones(count), descriptors, logits[:, None], first, Descriptor()
    ), truth


def miou(predicted, truth):
    ious = [((predicted == c) & (truth == c)).sum() / ((predicted == c) | (truth == c)).sum() for c in range(3)]
    return 100 * float(sum(ious)) / 3


def score(pool, fit, truth):
    return miou(fit.correction.on_rows(pool.descriptors, pool.logits[:, 0]).argmax(1), truth)


def after_rounds(pool, truth, rounds):
    rows = torch.zeros(0).long()
    for _ in range(rounds + 1):
        seen = Observations(rows, truth[rows], rows >= 0)
        fit = fit_correction(pool, seen, 1)
        rows = torch.cat([rows, torch.tensor(choose_questions(pool, seen, fit.posterior, 20))])
    assert len(rows.unique()) == len(rows)
    return seen, fit


@pytest.mark.parametrize('mistaken', [False, True])
def test_answers_mend_a_mistake_spare_a_good_model_and_tell_the_score(mistaken):
    pool, truth = made_up(mistaken)
    _, fit = after_rounds(pool, truth, 4)
    before, after = miou(pool.logits[:, 0].argmax(1), truth), score(pool, fit, truth)
    assert after > before + (15 if mistaken else -1)
    found = estimate_score(pool, fit, too_thin(''), 'abc')
    assert found.expected.overall.low <= after <= found.expected.overall.high
    assert found.summary('pretrain')['adapting']['low'] > 0
    assert found.more_help is mistaken


def test_no_answer_both_fits_and_scores():
    pool, truth = made_up(True)
    seen, fit = after_rounds(pool, truth, 1)
    changed = Observations(
        seen.rows, torch.where(torch.arange(20) == 7, (seen.labels + 1) % 3, seen.labels), seen.asked
    )
    moved = (fit_correction(pool, changed, 1).held_out - fit.held_out).abs().amax((1, 2))
    assert moved[7] < 0.05  # all folds share one optimiser, which stops a little short of the mode
    assert moved.max() > 0.5


def test_pointed_out_mistakes_do_not_condemn_the_model():
    pool, truth = made_up(False)
    seen, fit = after_rounds(pool, truth, 1)
    wrong = (pool.logits[:, 0].argmax(1) != truth).nonzero()[:10, 0]
    rows = torch.cat([seen.rows, wrong])
    pointed = fit_correction(pool, Observations(rows, truth[rows], torch.arange(30) < 20), 1)
    assert torch.equal(pointed.held_out, fit.held_out)
    assert torch.equal(pointed.correction.bias, fit.correction.bias)
