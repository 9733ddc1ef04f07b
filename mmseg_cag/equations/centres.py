"""Distances from features to class centres, k-means, and principal components."""

import torch
from torch import Tensor

from .grid import full_precision, pixel_rows

_WHITENING, _MOST_ROWS = 0.75, 8000


def centre_distances(features: Tensor, centres: Tensor, present: Tensor) -> Tensor:
    """(N, C, h, w): from (N, D, h, w) ``features`` to (C, D) ``centres``; infinite where ``present`` is false.

    With several centres a class, (C, K, D), it is the distance to the nearest of them.
    Computed as ``|f|^2 - 2 f.a + |a|^2``, so no pixels x classes x channels tensor exists.
    """
    modes = centres.shape[1] if centres.ndim == 3 else 1
    if centres.ndim == 3:  # mode by mode, so that the minimum runs over whole rows
        centres, present = centres.transpose(0, 1).flatten(0, 1), present.repeat(modes)
    with full_precision(features):
        # Centring keeps the three terms small, so that their sum loses few digits.
        middle = (centres.float() * present[:, None]).sum(0) / present.sum().clamp(min=1)
        centres = centres.float() - middle
        offsets = centres.square().sum(1).masked_fill(~present, float('inf'))
        rows = pixel_rows(features)
        # A band of pixels stays in a CPU's cache between the steps; a GPU prefers one call.
        band = 4096 if rows.device.type == 'cpu' else rows.shape[1]
        squared = []
        for pixels in rows.split(band, dim=1):
            pixels = pixels - middle
            partial = pixels @ (-2 * centres.T) + offsets
            partial = partial.unflatten(2, (modes, -1)).amin(2) if modes > 1 else partial
            squared.append(partial + (pixels * pixels).sum(2, keepdim=True))
        distances = torch.cat(squared, dim=1).clamp_(min=0).sqrt_()
    return distances.transpose(1, 2).unflatten(2, features.shape[-2:])


def move_centres(rows: Tensor, centres: Tensor, present: Tensor, rounds: int, home: Tensor | None = None) -> Tensor:
    """k-means: move each of (K, D) ``centres`` to the mean of the (cells, D) ``rows`` that are nearest to it.

    Its ``home``, by default where it last was, counts as one row, so a centre that wins none stays there.
    """
    for _ in range(rounds):
        nearest = centre_distances(rows.T[None, :, :, None], centres, present).min(1)[1].flatten()
        members = (nearest == torch.arange(len(centres), device=rows.device)[:, None]).float()
        with full_precision(rows):
            centres = (members @ rows.float() + (centres if home is None else home)) / (
                members.sum(1, keepdim=True) + 1
            )
    return centres


def class_modes(rows: Tensor, count: int, rounds: int = 8) -> Tensor:
    """``count`` anchors for one class, (count, D), from a sample of its features."""
    first = torch.randperm(len(rows), generator=torch.Generator().manual_seed(0))[torch.arange(count) % len(rows)]
    return move_centres(rows, rows[first.to(rows.device)].float(), rows.new_ones(count).bool(), rounds)


def principal_axes(rows: Tensor, count: int) -> tuple[Tensor, Tensor]:
    """The mean of (n, D) ``rows``, and up to ``count`` principal axes as columns, scaled to whiten them partly."""
    rows = rows[:: len(rows) // _MOST_ROWS + 1].float()
    mean, count = rows.mean(0), min(count, *rows.shape)
    with torch.random.fork_rng([]):
        torch.default_generator.manual_seed(0)
        _, spreads, axes = torch.svd_lowrank(rows - mean, min(count + 16, *rows.shape), niter=3)
    spreads = spreads[:count] / spreads[0].clamp(min=1e-12)
    return mean, axes[:, :count] / spreads.clamp(min=1e-2) ** _WHITENING
