"""A mixture of Gaussians, one for each class, that share a covariance: linear discriminant analysis without labels."""

import torch
from torch import Tensor

_LEAST_PROBABILITY = 1e-3  # the network's, so that no mistake of its own is beyond repair
_LEAST_LOG = -10  # the mixture's, which is far too sure wherever a class is not Gaussian
_WEIGHT = 0.6  # of the mixture's opinion
_RIDGE = 1e-4  # as a share of the mean variance


def floored_log(probabilities: Tensor) -> Tensor:
    return (probabilities + _LEAST_PROBABILITY).log()


def pooled(probabilities: Tensor, logits: Tensor) -> Tensor:
    """A weighted geometric mean of a network's (..., C) ``probabilities`` and those of the mixture's ``logits``."""
    return floored_log(probabilities).lerp(logits.log_softmax(-1).clamp(min=_LEAST_LOG), _WEIGHT).softmax(-1)


def discriminant(rows: Tensor, memberships: Tensor) -> tuple[Tensor, Tensor]:
    """The (D, C) weights and (C,) biases of the logits, for (n, D) ``rows`` with soft (n, C) ``memberships``."""
    counts = memberships.sum(0) + 1e-3
    means = rows.T @ memberships / counts
    covariance = (rows.T @ rows - (means * counts) @ means.T) / len(rows)
    covariance.diagonal().add_(_RIDGE * rows.square().mean() + 1e-12)
    weights = torch.linalg.solve(covariance, means)
    return weights, counts.log() - (means * weights).sum(0) / 2


def fit_mixture(rows: Tensor, probabilities: Tensor, rounds: int) -> tuple[Tensor, Tensor]:
    """:func:`discriminant` by expectation maximisation, which begins at ``probabilities`` and stays tied to them."""
    weights, biases = discriminant(rows, probabilities)
    for _ in range(rounds - 1):
        weights, biases = discriminant(rows, pooled(probabilities, rows @ weights + biases))
    return weights, biases
