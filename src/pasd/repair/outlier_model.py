"""How far a good entry may lie from its prediction, and so whether an entry is good.

A good entry's residual is Student-t. Its log variance is linear in a few cues: the logs of the
mean residuals around it and along each of its fibres. A damaged entry is uniform over the range
of the data, which is 1.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.repair.windows import box_sum

_REACHES = (3, 1)
_PRIOR_COUNT = 0.5  # a neighbourhood's mean is drawn to a wider one's as by this many entries
_FLOOR = 1e-3  # no local mean or variance falls below this share of the overall one
_MOST_DAMAGE = 0.7
_SCORING_STEPS = 4
_GROSS, _CROWD_CONTRAST = 0.12, 2.5
_CROWD_EVIDENCE = 1.0  # more than two entries can supply
_CROWD_GROWTH = 4


def trust_in(residual: Array, variance: Array, odds: Array | float, tail: int) -> Array:
    """The probability of being good, from the prior odds of damage; `tail` is odd."""
    peak = math.gamma((tail + 1) / 2) / math.gamma(tail / 2) / math.sqrt(tail * math.pi)
    base = 1 + np.minimum(residual**2 / (tail * variance), 1e7)
    against = np.sqrt(variance) * (odds / peak)
    for _ in range((tail + 1) // 2):
        against *= base
    trust: Array = 1 / (1 + against)
    return trust


def log_likelihood(residual: Array, variance: Array, odds: float, tail: int) -> float:
    """Of the mixture, but for a constant."""
    return float(-np.log1p(1e-15 - trust_in(residual, variance, odds, tail)).sum())


def influence(residual: Array, variance: Array, tail: int) -> Array:
    """The weight that least squares needs to become Student-t maximum likelihood."""
    weight: Array = (tail + 1) / (tail + residual**2 / variance)
    return weight


def scale_cues(sizes: Array, trust: Array) -> tuple[list[Array], float]:
    """The cues, none of which uses the entry itself, and the least variance to allow."""
    weighted = sizes * trust
    overall = float(weighted.sum() / (trust.sum() + 1e-9)) + 1e-9

    def mean_of_others(total: Array, count: Array, wider: Array | float) -> Array:
        mean = np.maximum(total - weighted, 0) + _PRIOR_COUNT * wider
        mean /= np.maximum(count - trust, 0) + _PRIOR_COUNT
        mean += _FLOOR * overall
        return np.asarray(mean)

    wide, near = ((box_sum(weighted, reach), box_sum(trust, reach)) for reach in _REACHES)
    around = mean_of_others(*wide, overall)
    means = [around, mean_of_others(*near, around)]
    for axis in range(sizes.ndim):
        along = weighted.sum(axis, keepdims=True), trust.sum(axis, keepdims=True)
        means.append(mean_of_others(*along, around))
    return [np.log(mean, out=mean) for mean in means], _FLOOR * overall**2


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


class ScaleModel:
    """The log variance as a linear function of the cues, and the share of damaged entries."""

    def __init__(self, tail: int, share: float) -> None:
        self.tail, self.share = tail, share
        self._slopes, self._intercept = np.zeros(0), 0.0

    @property
    def odds(self) -> float:
        return self.share / (1 - self.share)

    def fit(
        self, cues: list[Array], residual: Array, variance: Array, suspect: Array, floor: Array
    ) -> None:
        """EM for the mixture with Fisher scoring for the slopes, starting from `variance`."""
        centres = np.mean(cues, axis=1, dtype=float)
        design = np.vstack([cues - centres[:, None], np.ones(len(residual))])
        ridge = np.diag([*np.ones(len(cues)), 1e-9])
        residual, variance = residual.astype(float), variance.astype(float)
        for _ in range(_SCORING_STEPS):
            trust = trust_in(residual, variance, self.odds * suspect, self.tail) + 1e-6
            # Jeffreys' prior: a small sample cannot show that damage is very rare.
            self.share = min(float(np.sum(1 - trust) + 0.5) / (len(trust) + 1), _MOST_DAMAGE)
            score = influence(residual, variance, self.tail) * residual**2 / variance - 1
            working = np.log(variance) + score * (self.tail + 3) / self.tail
            weighted = design * trust
            solution = np.linalg.solve(np.dot(weighted, design.T) + ridge, weighted @ working)
            variance = _bounded_exp(solution @ design, floor)
        self._slopes, self._intercept = solution[:-1], float(solution[-1] - solution[:-1] @ centres)

    def variance(self, cues: list[Array], floor: Array) -> Array:
        logarithm = np.full_like(cues[0], self._intercept)
        for slope, cue in zip(self._slopes, cues, strict=True):
            logarithm += float(slope) * cue
        return _bounded_exp(logarithm, floor)


def _bounded_exp(logarithm: Array, floor: Array) -> Array:
    variance: Array = np.exp(np.clip(logarithm, np.log(floor), 0))
    return variance
