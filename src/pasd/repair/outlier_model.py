"""Whether an entry is good, given its residual and that residual's variance.

A good entry's residual is Student-t. A damaged entry is uniform over the range of the data, which
is 1.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.windows import box_sum

_ONE = np.float32(1)  # in a kernel, a plain number means double precision
_GROSS, _CROWD_CONTRAST = 0.12, 2.5
_CROWD_EVIDENCE = 1.0  # more than two entries can supply
_CROWD_GROWTH = 4


def trust_in(residual: Array, variance: Array, odds: float, suspect: Array, tail: int) -> Array:
    """The probability of being good, from the prior odds that a `suspect` entry is damaged."""
    trust = np.empty_like(residual)
    flat = residual.ravel(), variance.ravel(), suspect.ravel()
    _posterior(*flat, np.float32(odds / _peak(tail)), np.float32(tail), trust.ravel())
    return trust


@kernel
def _posterior(
    residual: Array, variance: Array, suspect: Array, odds: np.float32, tail: np.float32, out: Array
) -> None:
    """The `tail` is 3 or 5, since a general power would not vectorise."""
    for i in range(len(out)):
        base = _ONE + min(residual[i] * residual[i] / (tail * variance[i]), np.float32(1e7))
        against = odds * np.sqrt(variance[i]) * base * base * (base if tail == 5 else _ONE)
        out[i] = _ONE / (_ONE + against) if suspect[i] else _ONE


def log_likelihood(residual: Array, variance: Array, odds: float, tail: int) -> float:
    """Of the mixture, but for a constant."""
    base = 1 + residual.astype(float) ** 2 / (tail * variance)
    return float(np.log(odds + _peak(tail) / np.sqrt(variance) * base ** (-(tail + 1) / 2)).sum())


def _peak(tail: int) -> float:
    """Student's density at 0."""
    return math.gamma((tail + 1) / 2) / math.gamma(tail / 2) / math.sqrt(tail * math.pi)


def influence(residual: Array, variance: Array, tail: int) -> Array:
    """The weight that least squares needs to become Student-t maximum likelihood."""
    weight: Array = (tail + 1) / (tail + residual**2 / variance)
    return weight


def robust_sizes(residual: Array, variance: Array, trust: Array, tail: int) -> Array:
    """trust · |residual| · √influence, to which one bad entry can add only so much."""
    sizes = np.empty_like(residual)
    _sizes(residual.ravel(), variance.ravel(), trust.ravel(), np.float32(tail), sizes.ravel())
    return sizes


@kernel
def _sizes(residual: Array, variance: Array, trust: Array, tail: np.float32, out: Array) -> None:
    for i in range(len(out)):
        square = residual[i] * residual[i]
        out[i] = trust[i] * np.sqrt(square * (tail + _ONE) / (tail + square / variance[i]))


def crowded(residual: Array, trust: Array, resolution: Array) -> Array:
    """Where the trusted entries of a neighbourhood or a fibre are as far off as pure damage.

    A patch of noise passes for good entries of a large variance; this is how it shows.
    """
    sizes = np.minimum(np.abs(residual), 0.5)
    usual = float(np.vdot(sizes, trust) / (trust.sum() + 1e-9))
    gross = np.maximum(2 * resolution, max(_GROSS, _CROWD_CONTRAST * usual))
    excess = trust * (sizes - gross)
    crowd = _widened(box_sum(excess, 2) > _CROWD_EVIDENCE, 1)
    if crowd.any():  # the patch goes on as far as it spoils most of what is good elsewhere
        off = (sizes > gross).astype(np.float32)
        patches = _widened(box_sum(off - (1 + off.mean()) / 2, 2) > 0, 2)
        for _ in range(_CROWD_GROWTH):
            crowd |= patches & _widened(crowd, 3)
    for axis in range(excess.ndim):
        crowd |= excess.sum(axis, keepdims=True) > _CROWD_EVIDENCE
    return crowd


def _widened(marked: Array, reach: int) -> Array:
    return box_sum(marked.astype(np.float32), reach) > 0
