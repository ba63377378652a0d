"""Turn the slices' test statistics into z-scores, which are standard normal if none is anomalous.

A test measures a mean square e with d degrees of freedom. Ordinary slices differ, so

    log e = μ + τ·N(0, 1) + log(χ²_d / d),

with μ and τ fitted to the bulk of the slices: an empirical null (Efron 2004). A power of e is then
nearly normal: the cube root if τ = 0 (Wilson and Hilferty 1931), the logarithm if τ dominates.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri, ndtri_exp

from pasd._types import Array
from pasd.robust.sampling import sample_positions

_MOST = 2**13  # slices to fit the null to
# Huber's scale: a clip c, and E min(z², c²). The first is more robust, the second more efficient.
_RESISTANT, _EFFICIENT = (1.5, 0.7785), (2.5, 0.9776)
_REJECTION_POINT = 4.0  # a slice of a higher z-score is left out of the null's fit
_TAIL, _LEAST_IN_TAIL = 0.05, 8
_BODY = 1.5  # the score up to which a mean of odds needs correcting
_NARROWEST = 0.5  # a lower half that is narrower still is one of ties
_FALSE_ALARM = 0.05
_MAX_TAU, _ROUNDS = 300.0, 20


def z_scores(mean_squares: Array, freedom: Array) -> Array:
    """Return the z-score of each positive mean square, under a null fitted to them all."""
    freedom = np.clip(freedom, 1, 1e12)
    median_root = 1 - 2 / (9 * freedom)
    logs = np.log(mean_squares) - 3 * np.log(median_root)
    sampling = 2 / freedom / median_root**2  # the variance that χ² alone gives the logarithm
    bulk = sample_positions(logs.shape, _MOST, seed=0)
    centre, tau = _fit_null(logs[bulk], sampling[bulk], *_RESISTANT)
    bulk = bulk[_box_cox_z(logs[bulk] - centre, sampling[bulk], tau) < _REJECTION_POINT]
    centre, tau = _fit_null(logs[bulk], sampling[bulk], *_EFFICIENT)
    return _box_cox_z(logs - centre, sampling, tau)


def combined_z_scores(tests: Sequence[Array], weights: Sequence[float]) -> Array:
    """Return one z-score for each slice, from those of tests that may depend on each other.

    Each z gives the odds Φ(z) / Φ(−z). Their weighted mean has the same null law if the tests
    agree, and otherwise in its upper tail. Below that a mean is too seldom low, so it is rescaled
    to have the normal law's median and lower quartile.
    """
    odds = np.full(len(tests[0]), -np.inf)  # their logarithm
    for z, weight in zip(tests, weights, strict=True):
        odds = np.logaddexp(odds, math.log(weight / sum(weights)) + log_ndtr(z) - log_ndtr(-z))
    scores = -np.sign(odds) * ndtri_exp(-np.logaddexp(0, abs(odds)))
    middle = np.clip(np.median(scores), -1, 1)
    scores -= middle * np.maximum(_BODY - scores, 0) / (_BODY - middle)
    width = np.clip(np.quantile(scores, 0.25) / ndtri(0.25), _NARROWEST, 1)
    return np.asarray(np.where(scores < 0, scores / width, scores))


def tail_corrected(scores: Array, cutoff: float) -> Array:
    """Correct z-scores for tails heavier than the null's, and for a null fitted to few slices.

    Slices that stay beyond `cutoff` are anomalies however many they are, and not part of a tail.
    """
    g = _tail_weight(scores[sample_positions(scores.shape, _MOST, seed=0)], cutoff)
    scores = _asinh_transform(scores, g)
    freedom = max(len(scores) - 1, 1)  # of Student's law
    return np.asarray(np.sign(scores) * np.sqrt((freedom - 0.5) * np.log1p(scores**2 / freedom)))


def significant_above(count: int) -> float:
    """Return the Bonferroni threshold at 5% for the highest of `count` z-scores."""
    return float(-ndtri(_FALSE_ALARM / count))


def _fit_null(logs: Array, sampling: Array, clip: float, expected: float) -> tuple[float, float]:
    """Return μ, the median of the `logs`, and τ, by Huber's M-estimator of scale."""
    centre = float(np.median(logs))

    def surplus(tau: float) -> float:
        clipped = _box_cox_z(logs - centre, sampling, tau).clip(-clip, clip)
        return float(np.sum(clipped**2) - expected * (len(logs) - 1))

    if len(logs) < 3 or surplus(0) <= 0:
        return centre, 0.0
    return centre, brentq(surplus, 0, _MAX_TAU, rtol=1e-9) if surplus(_MAX_TAU) < 0 else _MAX_TAU


def _box_cox_z(logs: Array, sampling: Array, tau: float) -> Array:
    """Return z-scores of centred `logs`, by the Box–Cox power that removes their skewness."""
    variance = sampling + tau**2
    power = (sampling / variance) ** 2 / 3
    return np.asarray(np.expm1(power * logs) / power / np.sqrt(variance))


def _tail_weight(scores: Array, cutoff: float) -> float:
    """Return the g for which asinh(g·z)/g has the normal upper quantile, to two standard errors.

    g grows from 0, and each round takes in the slices that it brings below `cutoff`. So it follows
    a tail that continues the bulk, and never takes in a group that stands apart.
    """
    g = 0.0
    for _ in range(_ROUNDS):
        near = scores[_asinh_transform(scores, g) < cutoff]
        if len(near) <= 2 * _LEAST_IN_TAIL:
            break
        tail = max(_TAIL, _LEAST_IN_TAIL / len(near))
        found, normal = np.quantile(near, 1 - tail), -ndtri(tail)
        density = math.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)
        allowed = normal + 2 * math.sqrt(tail * (1 - tail) / len(near)) / density
        if _asinh_transform(found, g) <= allowed * (1 + 1e-6):
            break
        g = brentq(lambda g, z, to: _asinh_transform(z, g) - to, g, 1e12, (found, allowed))
    return g


def _asinh_transform(scores: Array, g: float) -> Array:
    return np.arcsinh(g * scores) / g if g else scores
