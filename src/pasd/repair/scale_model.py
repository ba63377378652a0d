"""The variance of a good entry's residual, by log-linear regression.

The log variance is linear in the logs of a few covariates: the mean absolute residuals around the
entry and along each of its fibres, none of which uses the entry itself.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.products import fibres, mode_product
from pasd.repair.windows import box_sum
from pasd.robust.mixture import good_probability, student_weight

_WIDE, _NEAR = 3, 1  # the radii of the two windows
_FLOOR = 1e-3  # no local mean or variance falls below this share of the overall one
_MOST_DAMAGE = 0.7
_SCORING_STEPS = 4
_CHUNK = 2048  # so many sums stay in the first cache while every covariate is added
_LOG_2, _LOG_1_5 = math.log(2), math.log(1.5)
_ZERO, _ONE = np.float32(0), np.float32(1)  # in a kernel, a plain number means double precision
_PRIOR_COUNT = np.float32(0.5)  # a local mean is drawn to a wider one as by this many entries


def write_covariates(sizes: Array, p_good: Array, covariates: Array) -> float:
    """Write the weighted mean size of the other residuals: in each window, then along each fibre.

    The `sizes` are already weighted by the `p_good`. Returns the least variance to allow.
    """
    fibre_sums = [[_fibre_sums(part, n) for part in (sizes, p_good)] for n in range(sizes.ndim)]
    total, count = (float(sums.sum()) for sums in fibre_sums[0])
    overall = total / (count + 1e-9) + 1e-9

    def write(covariate: Array, sums: list[Array], wider: Array, view: tuple[int, ...]) -> None:
        parts = (part.reshape(view) for part in (sizes, p_good, wider, covariate))
        _means_of_others(np.float32(_FLOOR * overall), *sums, *parts)

    wide, near, line = covariates[0], covariates[1], (1, 1, -1)
    near.fill(overall)  # until it is written, it serves as the widest mean of all
    for covariate, radius, wider in ((wide, _WIDE, near), (near, _NEAR, wide)):
        write(
            covariate,
            [box_sum(part, radius).reshape(line) for part in (sizes, p_good)],
            wider,
            line,
        )
    for axis, sums in enumerate(fibre_sums):
        before, length, after = view = fibres(sizes, axis).shape
        write(covariates[2 + axis], sums, wide, view if after > 1 else (before, 1, length))
    return _FLOOR * overall**2


def _fibre_sums(values: Array, axis: int) -> Array:
    ones = np.ones((1, values.shape[axis]), np.float32)
    return fibres(mode_product(ones, values, axis), axis)


@kernel
def _means_of_others(
    floor: np.float32,
    total: Array,
    count: Array,
    sizes: Array,
    p_good: Array,
    wider: Array,
    out: Array,
) -> None:
    """Write leave-one-out weighted means, shrunk towards the `wider` ones.

    `total` and `count` broadcast along the middle of three axes, and perhaps the last.
    """
    before, length, after = sizes.shape
    shared = total.shape[2] == 1
    for i in range(before):
        for j in range(length):
            for k in range(after):
                others = (total[i, 0, 0] if shared else total[i, 0, k]) - sizes[i, j, k]
                weight = (count[i, 0, 0] if shared else count[i, 0, k]) - p_good[i, j, k]
                drawn = max(others, _ZERO) + _PRIOR_COUNT * wider[i, j, k]
                out[i, j, k] = floor + drawn / (max(weight, _ZERO) + _PRIOR_COUNT)


class ScaleModel:
    """The log variance as a linear function of log covariates, and the share of damage."""

    def __init__(self, freedom: int, share: float) -> None:
        self.freedom, self.share = freedom, share
        self._slopes, self._intercept = np.zeros(0), 0.0

    @property
    def odds(self) -> float:
        return self.share / (1 - self.share)

    def fit(
        self, covariates: Array, residual: Array, variance: Array, suspect: Array, floor: Array
    ) -> None:
        """Fit by EM for the mixture and Fisher scoring for the slopes, starting from `variance`."""
        covariates = np.log(covariates)
        centres = covariates.mean(axis=1)
        design = np.vstack([covariates - centres[:, None], np.ones_like(residual)])
        ridge = np.diag([*np.ones(len(covariates)), 1e-9])
        for _ in range(_SCORING_STEPS):
            p_good = good_probability(residual, variance, self.odds, suspect, self.freedom) + 1e-6
            # Jeffreys' prior: a small sample cannot show that damage is very rare.
            self.share = min(float(np.sum(1 - p_good) + 0.5) / (len(p_good) + 1), _MOST_DAMAGE)
            squares = residual**2 / variance
            score = student_weight(squares, self.freedom) * squares - 1
            working = np.log(variance) + score * (self.freedom + 3) / self.freedom
            weighted = design * p_good
            solution = np.linalg.solve(np.dot(weighted, design.T) + ridge, weighted @ working)
            solution = solution.astype(np.float32)
            variance = _bounded_exp(solution @ design, floor)
        self._slopes, self._intercept = solution[:-1], float(solution[-1] - solution[:-1] @ centres)

    def variance(self, covariates: Array, floor: Array) -> Array:
        logarithm = np.empty(covariates.shape[1:], np.float32)
        bits = covariates.reshape(len(covariates), -1).view(np.int32)
        _sum_logs(bits, self._slopes, np.float32(self._intercept), logarithm.ravel())
        return _bounded_exp(logarithm, floor)


@kernel
def _sum_logs(bits: Array, slopes: Array, intercept: np.float32, out: Array) -> None:
    """Write intercept + Σ_k slopes[k] log x[k], from the `bits` of positive single-precision x.

    Numba's own logarithm does not vectorise. With x = 2ᵉ · 1.5 (1 + u) and |u| ≤ ⅓, five terms of
    the series of log(1 + u) are good to 4 · 10⁻⁴.
    """
    real = np.float32
    for start in range(0, len(out), _CHUNK):
        sums = out[start : start + _CHUNK]
        for k in range(len(slopes)):
            row, slope = bits[k, start:], slopes[k]
            for i in range(len(sums)):
                exponent, fraction = np.int32((row[i] >> 23) - 127), np.int32(row[i] & (2**23 - 1))
                u = real(fraction) * real(2.0**-23 / 1.5) - real(1 / 3)
                series = real(1 / 2) - u * (real(1 / 3) - u * (real(1 / 4) - u * real(1 / 5)))
                log = real(exponent) * real(_LOG_2) + real(_LOG_1_5) + u * (_ONE - u * series)
                sums[i] = (sums[i] if k else intercept) + slope * log


def _bounded_exp(logarithm: Array, floor: Array) -> Array:
    """Exponentiate in place, and clip the result to [floor, 1]."""
    np.exp(np.clip(logarithm, np.log(floor), 0, out=logarithm), out=logarithm)
    return logarithm
