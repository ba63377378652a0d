"""The tests of a slice's shape: its cross-validated distance from the other slices.

The distance is Mahalanobis's with a ridge,  Σ_k c_k² / (λ_k + ρ),  for the slice's coordinates c
on the principal axes of the others. Axes far above ρ give its leverage, and those below ρ its
residual. The axes come from the trusted slices of other folds, so a slice that the decomposition
has absorbed finds no component of its own, and nor does a group of them.
"""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.anomaly.empirical_null import z_scores
from pasd.robust.sampling import sample_positions

_MOST_FOLDS, _FOLDS = 64, 8  # few slices are each a fold of their own
_ROUNDS, _MOST = 2, 2**12
_SURELY_ORDINARY, _SUSPECT = 0.75, 3.0  # a share of the slices, and a score
_TINY = 1e-100


class Ridge(NamedTuple):
    """Slice i has ρ = share · Σ_k λ_k + offset[i], and may lie a further √slack[i] off the axes."""

    share: float
    offset: Array
    slack: Array


def mahalanobis_distances(points: Array, ridge: Ridge) -> tuple[Array, Array]:
    """Return each row's squared distance over its expectation, and its degrees of freedom.

    The last column of `points` is the distance from the span of the other coordinates.
    """
    sample = sample_positions([len(points)], _MOST, seed=0)
    folds = np.random.default_rng(0).permutation(len(points))
    folds %= len(points) if len(points) <= _MOST_FOLDS else _FOLDS
    apart = _outlyingness(points[sample], ridge)
    trusted = sample[apart <= np.quantile(apart, _SURELY_ORDINARY, method="higher")]
    for _ in range(_ROUNDS):
        scores = z_scores(*_cross_validated(points, sample, trusted, folds, ridge))
        trusted = sample[scores <= max(_SUSPECT, np.quantile(scores, _SURELY_ORDINARY))]
    return _cross_validated(points, np.arange(len(points)), trusted, folds, ridge)


def _outlyingness(points: Array, ridge: Ridge) -> Array:
    """Return a first squared distance, from each coordinate's median and median square about it."""
    squares = (points - np.median(points, axis=0)) ** 2
    variances = np.median(squares, axis=0)
    least = ridge.share * variances.sum() + ridge.offset.min() + _TINY
    return np.asarray(np.sum(squares / (variances + least), axis=1))


def _cross_validated(
    points: Array, judged: Array, trusted: Array, folds: Array, ridge: Ridge
) -> tuple[Array, Array]:
    """Return each `judged` row's distance from the `trusted` rows of the other folds."""
    mean_squares, freedom, own = np.empty(len(judged)), np.empty(len(judged)), folds[judged]
    for fold in np.unique(folds[:_MOST]):
        others, inside = points[trusted[folds[trusted] != fold]], own == fold
        centre = others[:, :-1].mean(axis=0)
        centred, remainder = others[:, :-1] - centre, np.mean(others[:, -1] ** 2)
        variances, axes = np.linalg.eigh(centred.T @ centred / max(len(others) - 1, 1))
        variances, chosen = variances.clip(0), judged[inside]
        rows = points[chosen]
        total = variances.sum() + remainder
        inverse = 1 / (variances + ridge.share * total + ridge.offset[chosen, None] + _TINY)

        # What lies outside the sketch is weighed like its faintest axis.
        distance = np.sum(((rows[:, :-1] - centre) @ axes) ** 2 * inverse, axis=1)
        distance += rows[:, -1] ** 2 * inverse[:, 0]
        shares = variances * inverse
        expected = shares.sum(axis=1) + (remainder + ridge.slack[chosen]) * inverse[:, 0]
        lacking = np.maximum(1 - expected, 0)  # slices that differ by less than the ridge are alike
        mean_squares[inside] = np.maximum((distance + lacking) / (expected + lacking), 1e-6)
        freedom[inside] = _effective_freedom(expected + lacking, shares)
    return mean_squares, freedom


def _effective_freedom(mean: Array, shares: Array) -> Array:
    """Return the freedom of a scaled χ² of this mean, as wide and long-tailed as Σ shares·χ²₁.

    Many faint axes add to the mean and to nothing else, so the width alone makes too short a tail.
    """
    second, third = (np.sum(shares**power, axis=1) for power in (2, 3))
    return np.asarray(mean / np.maximum(np.maximum(second, 1) / mean, third / (second + _TINY)))
