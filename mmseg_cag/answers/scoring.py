"""The score that rests on answers. Each answer tests a posterior that was fitted without it."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from ..engine.assessment.confidence import Confidence
from ..engine.assessment.estimate import FAILING, FAILING_CLASS, Expectation, Range
from ..equations.correction import expected_ious
from ..equations.judge import judged_logits, judges
from ..models.correction import Correction
from ..records import Stored
from .fitting import Fit
from .pool import Pool

LEAST_ANSWERS, _LEAST_FOR_A_TREND = 10, 30
_DRAWS, _MOST_VALUES = 40, 100_000  # the second bounds the points times the classes that each draw is scored on
_WORTHWHILE = 3.0  # of Fit.progress
_FOUR_IN_FIVE = 1.28  # deviations
# In points of IoU, the deviation of what the judge's few parameters cannot express: in the mean, a class and a gain.
_MISFIT, _CLASS_MISFIT, _GAIN_MISFIT = 2.0, 6.0, 1.3


@dataclass(frozen=True)
class ScoreEstimate:
    expected: Expectation
    count: int = 0  # the answers that it rests on
    adapting: tuple[float, float] | None = None  # the gain over the run's first phase, and the half-width of its range
    more_help: bool | None = None  # None while it is too early to tell

    def summary(self, first: str | None) -> Stored:
        adapting = None
        if first is not None and self.adapting is not None:
            gain, half_width = self.adapting
            ends = {'mIoU': gain, 'low': gain - half_width, 'high': gain + half_width}
            adapting = {'over': first, **{key: round(value, 1) for key, value in ends.items()}}
        return {'vouching': self.count, 'adapting': adapting, 'more_help': self.more_help}


def _drawn_ious(pool: Pool, fit: Fit) -> tuple[Tensor, Tensor]:
    """(draws, 3, C) IoUs of the corrected, the run's and the first phase's model; and the classes that count."""
    rows = slice(None, None, pool.logits[:, 0].numel() // _MOST_VALUES + 1)
    others = torch.stack([pool.logits[:, 0].argmax(1), pool.first], 1)
    descriptors, logits, weights = pool.descriptors[rows], pool.logits[rows, 0], pool.weights[rows]
    now = fit.correction.on_rows(descriptors, logits).argmax(1)
    predictions = [now, *others[rows].T]
    posterior, ious = fit.posterior.on_rows(descriptors, logits)[:, None], []
    for parameters in judges(fit.held_out, others[fit.validation.rows], fit.validation.labels, _DRAWS):
        truth = judged_logits(parameters, posterior, others[rows])[:, 0].softmax(1)
        ious.append(torch.stack([expected_ious(truth, predicted, weights) for predicted in predictions]))
    # mIoU leaves out a class that is neither there nor predicted. One answer alone may be a slip.
    named, predicted = (torch.bincount(part, minlength=logits.shape[1]) for part in (fit.validation.labels, now))
    return 100 * torch.stack(ious), (named > 1) | (predicted > 0)


def _combined(corrected: Tensor, before: Tensor, misfit: float, label_free: Range | None) -> Range:
    """The judges' mean and the label-free score with the gain since, each weighted by its precision."""
    value, variance = float(corrected.mean()), float(corrected.var())
    if label_free is not None:
        reach = max(label_free.high - label_free.value, label_free.value - label_free.low)
        weight = variance / (variance + (reach / _FOUR_IN_FIVE) ** 2)
        value, variance = value + weight * (label_free.value - float(before.mean())), (1 - weight) * variance
    return Range.around(value, _FOUR_IN_FIVE * (variance + misfit**2) ** 0.5)


def estimate_score(pool: Pool, fit: Fit, label_free: Expectation, classes: Sequence[str]) -> ScoreEstimate:
    """With too few answers to questions, the label-free score stands."""
    if len(fit.validation) < LEAST_ANSWERS:
        return ScoreEstimate(label_free)
    ious, counted = _drawn_ious(pool, fit)
    corrected, before, first = ious[..., counted].mean(2).T
    trusted = not label_free.failed  # the rule was fitted to models that work
    overall = _combined(corrected, before, _MISFIT, label_free.overall if trusted else None)
    by_class = {
        name: _combined(
            ious[:, 0, index], ious[:, 1, index], _CLASS_MISFIT, label_free.classes.get(name) if trusted else None
        )
        for index, name in enumerate(classes)
        if counted[index]
    }
    lost = [name for name, score in by_class.items() if score.value < FAILING_CLASS]
    failed = overall.value < FAILING
    sentence = f'Expected mIoU {overall}, judged on {len(fit.validation)} answers.'
    if lost:
        sentence += f' Probably failed, or absent from the target: {", ".join(lost)}.'
    gains = before - first
    adapting = float(gains.mean()), _FOUR_IN_FIVE * (float(gains.var()) + _GAIN_MISFIT**2) ** 0.5
    expected = Expectation(sentence, overall, by_class, failed, lost)
    more_help = fit.progress > _WORTHWHILE if len(fit.validation) >= _LEAST_FOR_A_TREND else None
    return ScoreEstimate(expected, len(fit.validation), adapting, more_help)


def mean_confidence(pool: Pool, correction: Correction) -> float:
    """The mean over the pool's images of the score that ``review.csv`` takes from the corrected probabilities."""
    probabilities, scores = correction.on_rows(pool.descriptors, pool.logits[:, 0]).softmax(1), []
    for image in pool.places[pool.weights > 0, 0].unique():
        rows = pool.places[:, 0] == image
        sureness, predicted = probabilities[rows].max(1)
        area, right = (
            torch.bincount(predicted, pool.weights[rows] * share, probabilities.shape[1]).numpy()
            for share in (1, sureness)
        )
        scores.append(Confidence(area, right, np.where(area > 0, 1, probabilities[rows].amax(0).numpy())).miou)
    return float(np.mean(scores))
