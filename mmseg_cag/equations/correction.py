"""Correct logits by answered points: a Gaussian process on the pixels' descriptors, whose mean is the model.

Shapes: ``descriptors`` (n, d); ``logits`` (n, C); ``around`` (n, neighbours, C), the logits at and beside each point.
"""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import torch
import torch.nn.functional as F
from torch import Tensor

SLIPS = 0.05  # the share of answers that are taken to be given at random
_POINTS_AT_ONCE = 64  # bounds the memory of a whole image's kernel
_JITTER = 1e-3


def descriptors_of(parts: Sequence[Tensor]) -> Tensor:
    """The first part, which is the colour, beside the directions of the others, which together have a length of 1."""
    colours, *features = parts
    directions = [F.normalize(part, dim=-1) / len(features) ** 0.5 for part in features]
    return torch.cat([colours, *directions], dim=-1)


def _extended(first: Tensor, second: Tensor) -> tuple[Tensor, Tensor]:
    """Two more columns on each, with which a product of rows is minus half of their squared distance."""
    left, right = (-(rows * rows).sum(1, keepdim=True) / 2 for rows in (first, second))
    return torch.cat([first, left, torch.ones_like(left)], 1), torch.cat([second, torch.ones_like(right), right], 1)


def _gaussians(closeness: Tensor, terms: Tensor) -> Tensor:
    total = (terms[0, 1] * closeness).exp_().mul_(terms[0, 0])
    for index in range(1, int(terms.shape[0])):
        total = total.add_((terms[index, 1] * closeness).exp_().mul_(terms[index, 0]))
    return total


def kernel(first: Tensor, second: Tensor, terms: Tensor) -> Tensor:
    """(n, m) between (n, d) and (m, d): a sum of Gaussians. Each row of ``terms`` is a variance and a sharpness."""
    first, second = _extended(first, second)
    return _gaussians(first @ second.T, terms)


def kernel_sum(descriptors: Tensor, points: Tensor, coefficients: Tensor, terms: Tensor) -> Tensor:
    """(..., C): ``kernel(descriptors, points) @ coefficients``, for (..., d) descriptors."""
    rows, points = _extended(descriptors.reshape(-1, int(descriptors.shape[-1])), points)
    chunks = zip(points.split(_POINTS_AT_ONCE), coefficients.split(_POINTS_AT_ONCE), strict=True)
    parts = (_gaussians(rows @ chunk.T, terms) @ weights for chunk, weights in chunks)
    return sum(parts, coefficients.new_zeros(())).reshape(*descriptors.shape[:-1], -1)


def answer_log_likelihood(around: Tensor, labels: Tensor, slips: Tensor | float = SLIPS) -> Tensor:
    """(..., n), for a person who looks at any of a point's neighbours, and who ``slips`` now and then."""
    named = around.gather(-1, labels[:, None, None].expand(*around.shape[:-1], 1))[..., 0]
    chances = (named - around.logsumexp(-1)).exp().mean(-1)
    return ((1 - slips) * chances + slips / around.shape[-1]).log()


def contrasts(probabilities: Tensor) -> Tensor:
    """(..., C): the mix of logits that decides each point, which is its likeliest class against the rivals."""
    best = F.one_hot(probabilities.argmax(-1), probabilities.shape[-1])
    rivals = (probabilities + 1e-12) * (1 - best)
    return best - rivals / rivals.sum(-1, keepdim=True)


def information(around: Tensor, slips: float = SLIPS) -> Tensor:
    """(...): the Fisher information of an answer about its contrast, from (..., neighbours, C) probabilities.

    It is low where the model is sure, and also on a sharp border, where the answer hangs on where the person looks.
    """
    best = around.mean(-2, keepdim=True).argmax(-1, keepdim=True)
    chances = around.gather(-1, best.expand(*around.shape[:-1], 1))[..., 0]
    mean = (1 - slips) * chances.mean(-1) + slips / around.shape[-1]
    return ((1 - slips) * (chances * (1 - chances)).mean(-1)) ** 2 / (mean * (1 - mean)) + 1e-6


class Hypothesis(NamedTuple):
    """How wrong the model may be."""

    amplitude: float  # a factor on the deviations of the kernel and the bias; at 0, no prediction is to change
    scale: float  # what the logits are expected to be worth
    log_odds: float = 0  # before any answer


@dataclass(frozen=True)
class Prior:
    terms: Tensor  # of the kernel
    bias: float = 0  # the deviation of each class's bias
    log_scale: float = 0  # and that of the logarithm of the logits' scale
    hypotheses: Sequence[Hypothesis] = (Hypothesis(1, 1),)
    slips: float = SLIPS


@dataclass(frozen=True)
class Fits:
    """``scale * logits + bias + kernel @ coefficients``, for each of B subsets of the answers."""

    scale: Tensor  # (B,)
    bias: Tensor  # (B, C)
    coefficients: Tensor  # (B, n, C)
    around: Tensor  # (B, n, neighbours, C): the corrected logits of all answered points
    evidence: Tensor  # (B,): how much likelier the answers are under the best hypothesis than the first, in nats


def minimise(loss: Callable[[], Tensor], parameters: Sequence[Tensor], steps: int = 50) -> None:
    """L-BFGS, in place."""
    optimiser = torch.optim.LBFGS(
        parameters, max_iter=steps, history_size=8, tolerance_change=1e-3, line_search_fn='strong_wolfe'
    )

    def closure() -> Tensor:
        optimiser.zero_grad()
        (value := loss()).backward()
        return value

    optimiser.step(closure)


def _log_occam_factor(covariance: Tensor, around: Tensor, subset: Tensor, slips: float) -> Tensor:
    """What Laplace's approximation charges a fit for its freedom, along each answer's contrast."""
    probabilities = around[subset].softmax(-1)
    rows = contrasts(probabilities.mean(1)) * information(probabilities, slips).sqrt()[:, None]
    return -torch.logdet(torch.eye(len(rows)) + covariance[subset][:, subset] * (rows @ rows.T)) / 2


def fit_answers(descriptors: Tensor, around: Tensor, labels: Tensor, prior: Prior, subsets: Tensor) -> Fits:
    """The correction for each row of the (B, n) boolean ``subsets``, all in one optimisation.

    It is the mean of the most probable one under each hypothesis, weighted by how well that explains the subset.
    """
    (batch, count), classes, points = subsets.shape, around.shape[-1], descriptors.double()
    covariance = kernel(points, points, prior.terms.double()) + _JITTER * torch.eye(count)
    root = torch.linalg.cholesky(covariance)
    amplitudes, scales, log_odds = torch.tensor(prior.hypotheses, dtype=torch.float32).T
    # Each is in units of its prior's deviation, which makes the problem well conditioned.
    shapes = (count, classes), (1, classes), (1, 1)
    parameters = [torch.zeros(batch, len(scales), *shape, requires_grad=True) for shape in shapes]
    factor, amplitude = root.float(), amplitudes[:, None, None]

    def unpacked() -> tuple[Tensor, Tensor, Tensor, Tensor]:
        whitened, bias = amplitude * parameters[0], amplitude * prior.bias * parameters[1]
        scale = scales[:, None, None] * (prior.log_scale * parameters[2]).exp()
        return scale, bias, whitened, scale[..., None] * around + (factor @ whitened + bias)[..., None, :]

    def log_posterior() -> Tensor:
        likelihood = (answer_log_likelihood(unpacked()[-1], labels, prior.slips) * subsets[:, None]).sum(2)
        return likelihood - sum(parameter.square().sum((2, 3)) for parameter in parameters) / 2

    minimise(lambda: -log_posterior().sum(), parameters)
    with torch.no_grad():
        fitted, evidence, covariance = unpacked(), log_posterior(), covariance.float() + prior.bias**2
        for row, column in itertools.product(range(batch), amplitudes.nonzero()[:, 0]):
            freedom = amplitudes[column] ** 2 * covariance
            evidence[row, column] += _log_occam_factor(freedom, fitted[-1][row, column], subsets[row], prior.slips)
        weights = (evidence + log_odds).softmax(1)
        scale, bias, whitened, corrected = (torch.einsum('bh,bh...->b...', weights, part) for part in fitted)
        coefficients = torch.linalg.solve_triangular(root.T, whitened.double(), upper=True).float()
        against_first = evidence.amax(1) - evidence[:, 0]
        return Fits(scale.flatten(), bias[:, 0], coefficients, corrected, against_first)


def expected_overlaps(probabilities: Tensor, predicted: Tensor, weights: Tensor) -> tuple[Tensor, Tensor]:
    """Each class's expected intersection and union, if the truth follows the (n, C) ``probabilities``."""
    classes = probabilities.shape[1]
    both = torch.bincount(predicted, weights * probabilities.gather(1, predicted[:, None])[:, 0], classes)
    return both, torch.bincount(predicted, weights, classes) + weights @ probabilities - both


def expected_ious(probabilities: Tensor, predicted: Tensor, weights: Tensor) -> Tensor:
    """(C,), from 0 to 1."""
    both, either = expected_overlaps(probabilities, predicted, weights)
    return both / either.clamp(min=1e-9)
