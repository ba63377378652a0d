"""From the energies of slices to units of chance: standard normal, if none is anomalous.

A test measures a mean square e with d degrees of freedom. Ordinary slices differ, so

    log e = μ + τ·N(0, 1) + log(χ²_d / d),

with μ and τ fitted to the bulk of the slices: an empirical null. A power of e is then nearly
normal. It is Wilson and Hilferty's cube root if τ = 0, and the logarithm where τ dominates.
"""

import math
from collections.abc import Sequence

import numpy as np
from scipy.optimize import brentq
from scipy.special import log_ndtr, ndtri, ndtri_exp

from pasd._types import Array

_MOST = 2**13  # slices to fit the null to
# Huber's scale: a clip c, and E min(z², c²). The first resists more strays, the second wastes less.
_RESISTANT, _EFFICIENT = (1.5, 0.7785), (2.5, 0.9776)
_STRAY = 4.0  # a slice beyond this does not shape the null
_TAIL, _LEAST_IN_TAIL = 0.05, 8
_BODY = 1.5  # the score up to which a mean of odds needs correcting
_NARROWEST = 0.5  # a lower half that is narrower still is one of ties
_FALSE_ALARM = 0.05
_WIDEST, _ROUNDS = 300.0, 20


def excess(energy: Array, freedom: Array) -> Array:
    """How surely each positive energy is larger than those of the others."""
    freedom = np.clip(freedom, 1, 1e12)
    median_root = 1 - 2 / (9 * freedom)
    logs, sampling = np.log(energy) - 3 * np.log(median_root), 2 / freedom / median_root**2
    bulk = some_of(len(logs))
    centre, spread = _null(logs[bulk], sampling[bulk], *_RESISTANT)
    bulk = bulk[_normal(logs[bulk] - centre, sampling[bulk], spread) < _STRAY]
    centre, spread = _null(logs[bulk], sampling[bulk], *_EFFICIENT)
    return _normal(logs - centre, sampling, spread)


def combined(tests: Sequence[Array], weights: Sequence[float]) -> Array:
    """One score from those of tests that may depend on each other.

    The weighted mean of their odds is itself odds, exactly if the tests agree, and otherwise where
    it is large. Below that a mean is too seldom low, so it is stretched to have the normal
    law's median and lower quartile.
    """
    odds = np.full(len(tests[0]), -np.inf)  # their logarithm
    for z, weight in zip(tests, weights, strict=True):
        odds = np.logaddexp(odds, math.log(weight / sum(weights)) + log_ndtr(z) - log_ndtr(-z))
    scores = -np.sign(odds) * ndtri_exp(-np.logaddexp(0, abs(odds)))
    middle = np.clip(np.median(scores), -1, 1)
    scores -= middle * np.maximum(_BODY - scores, 0) / (_BODY - middle)
    width = np.clip(np.quantile(scores, 0.25) / ndtri(0.25), _NARROWEST, 1)
    return np.asarray(np.where(scores < 0, scores / width, scores))


def tempered(scores: Array, reach: float) -> Array:
    """Allow for tails that are heavier than the null's, and for a null fitted to few slices.

    Slices that stay beyond `reach` are anomalies however many they are, and not part of a tail.
    """
    stretch = _tail_stretch(scores[some_of(len(scores))], reach)
    scores = _drawn_in(scores, stretch)
    freedom = max(len(scores) - 1, 1)  # of Student's law
    return np.asarray(np.sign(scores) * np.sqrt((freedom - 0.5) * np.log1p(scores**2 / freedom)))


def significant_above(count: int) -> float:
    """The score that the highest of so many ordinary slices passes one time in twenty."""
    return float(-ndtri(_FALSE_ALARM / count))


def some_of(count: int, most: int = _MOST, seed: int = 0) -> Array:
    """Rising positions. They are drawn at random, since a stride could fall in with a period."""
    if count <= most:
        return np.arange(count)
    return np.sort(np.random.default_rng(seed).choice(count, most, replace=False))


def _null(logs: Array, sampling: Array, clip: float, expected: float) -> tuple[float, float]:
    centre = float(np.median(logs))

    def surplus(spread: float) -> float:
        clipped = _normal(logs - centre, sampling, spread).clip(-clip, clip)
        return float(np.sum(clipped**2) - expected * (len(logs) - 1))

    if len(logs) < 3 or surplus(0) <= 0:
        return centre, 0.0
    return centre, brentq(surplus, 0, _WIDEST, rtol=1e-9) if surplus(_WIDEST) < 0 else _WIDEST


def _normal(logs: Array, sampling: Array, spread: float) -> Array:
    """The Box–Cox power is the one that takes away the skewness."""
    variance = sampling + spread**2
    power = (sampling / variance) ** 2 / 3
    return np.asarray(np.expm1(power * logs) / power / np.sqrt(variance))


def _tail_stretch(scores: Array, reach: float) -> float:
    """The g for which asinh(g·z)/g has the normal law's upper quantile, to two standard errors.

    It grows from 0, taking in the slices that it brings within reach. So it follows a tail that
    continues the bulk, and never reaches a group that stands apart.
    """
    stretch = 0.0
    for _ in range(_ROUNDS):
        near = scores[_drawn_in(scores, stretch) < reach]
        if len(near) <= 2 * _LEAST_IN_TAIL:
            break
        tail = max(_TAIL, _LEAST_IN_TAIL / len(near))
        found, normal = np.quantile(near, 1 - tail), -ndtri(tail)
        density = math.exp(-(normal**2) / 2) / math.sqrt(2 * math.pi)
        allowed = normal + 2 * math.sqrt(tail * (1 - tail) / len(near)) / density
        if _drawn_in(found, stretch) <= allowed * (1 + 1e-6):
            break
        stretch = brentq(lambda g, z, to: _drawn_in(z, g) - to, stretch, 1e12, (found, allowed))
    return stretch


def _drawn_in(scores: Array, stretch: float) -> Array:
    return np.arcsinh(stretch * scores) / stretch if stretch else scores
