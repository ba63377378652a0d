"""The mixture of good errors, which follow Student's t, and gross ones.

`freedom` is the t's degrees of freedom, ν, and `variance` is its squared scale. `odds` is the prior
odds of a gross error. The functions that take it are for data scaled to the range 1, over which
gross errors are uniform. The kernels take single precision and ν = 3 or 5, so that they vectorise.
"""

import math
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

REJECTED_LOSS = 1.92  # of log-likelihood, at which a likelihood-ratio test at 5% rejects
_ONE = np.float32(1)  # in a kernel, a plain number means double precision


def student_peak(freedom: Any) -> Any:
    """Return the density of Student's t at 0, for the scale 1."""
    from scipy.special import beta

    return 1 / (np.sqrt(freedom) * beta(0.5, freedom / 2))


def student_density(error: Array, variance: Any, freedom: Any, peak: Any = None) -> Array:
    """Return Student's density at each error. `peak` saves computing `student_peak` again."""
    shape = (1 + error**2 / (freedom * variance)) ** (-(freedom + 1) / 2)
    return np.asarray((student_peak(freedom) if peak is None else peak) * shape / np.sqrt(variance))


def student_cost(squares: Array, variance: Any, freedom: float, dimension: int = 1) -> Array:
    """Return −log of Student's density at errors of these squared moduli; ν = ∞ is Gaussian.

    `dimension` is 2 for complex errors.
    """
    k = dimension
    if freedom == math.inf:
        return np.asarray(k / 2 * (squares / variance + np.log(2 * math.pi * variance / k)))
    constant = math.lgamma(freedom / 2) - math.lgamma((freedom + k) / 2)
    peak = constant + k / 2 * np.log(freedom * math.pi * variance / k)
    return np.asarray(peak + (freedom + k) / 2 * np.log1p(squares * (k / freedom / variance)))


def student_weight(squares: Array, freedom: Any, dimension: int = 1) -> Array:
    """Return the IRLS weight of Student's t, at squared errors in units of its squared scale."""
    return np.asarray((1 + dimension / freedom) / (1 + dimension / freedom * squares))


def student_scale(freedom: Any) -> Any:
    """Return the squared scale at which Student's t best fits N(0, 1), to within 3%.

    With this scale, a change of the degrees of freedom calls for no change of the variance.
    """
    return 1 / (1 + 1.75 / freedom)


def good_probability(
    error: Array, variance: Array, odds: float, suspect: Array, freedom: int
) -> Array:
    """Return the posterior probability that each entry is good; 1 where it is not `suspect`."""
    good = np.empty_like(error)
    flat = error.ravel(), variance.ravel(), suspect.ravel()
    _posterior(*flat, np.float32(odds / student_peak(freedom)), np.float32(freedom), good.ravel())
    return good


@kernel
def _posterior(
    error: Array, variance: Array, suspect: Array, odds: np.float32, freedom: np.float32, out: Array
) -> None:
    for i in range(len(out)):
        base = _ONE + min(error[i] * error[i] / (freedom * variance[i]), np.float32(1e7))
        against = odds * np.sqrt(variance[i]) * base * base * (base if freedom == 5 else _ONE)
        out[i] = _ONE / (_ONE + against) if suspect[i] else _ONE


def log_likelihood(error: Array, variance: Array, odds: float, freedom: int) -> float:
    """Return the mixture's log-likelihood, without the term −n log(1 + odds)."""
    return float(np.log(odds + student_density(error.astype(float), variance, freedom)).sum())


def weighted_sizes(error: Array, variance: Array, good: Array, freedom: int) -> Array:
    """Return good · |error| · √`student_weight`, which is bounded however large the error is."""
    sizes = np.empty_like(error)
    _sizes(error.ravel(), variance.ravel(), good.ravel(), np.float32(freedom), sizes.ravel())
    return sizes


@kernel
def _sizes(error: Array, variance: Array, good: Array, freedom: np.float32, out: Array) -> None:
    for i in range(len(out)):
        square = error[i] * error[i]
        out[i] = good[i] * np.sqrt(square * (freedom + _ONE) / (freedom + square / variance[i]))
