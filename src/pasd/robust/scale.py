"""Estimates of the noise's deviation from errors that include gross ones."""

import math
from statistics import NormalDist

import numpy as np

from pasd._types import Array

ERROR_PEAK = 100  # numerical error is uneven: its largest entries, over its root mean square
_CUT = 2.5  # the noise is measured within this many standard deviations
_FALSE_SHARE = 0.005  # of the flagged entries, at most this share is expected to be noise
_LOG_VARIANCE = 3.0  # n times the variance of log v from n errors; 2 if they are Gaussian


def noise_level(residuals: Array) -> float:
    """Return the deviation of the Gaussian peak around zero, even if most entries lie outside it.

    This is sigma clipping at 2.5 deviations, corrected for the truncation. It starts from the lower
    quartile of the moduli, so that it finds a small fixed point and not the outliers' scale.
    """
    moduli = np.sort(np.abs(residuals).astype(float))
    if not moduli.size:
        return 0.0
    # The deviation of standard real and complex normal variables, cut there.
    cut_deviation = 0.9939 if np.iscomplexobj(residuals) else 0.9546
    energy = np.cumsum(np.minimum(moduli, 1e150) ** 2)
    level = float(moduli[len(moduli) // 4])
    for _ in range(50):
        inside = max(int(np.searchsorted(moduli, _CUT * level, "right")), 1)
        level = math.sqrt(energy[inside - 1] / inside) / cut_deviation
    return level


def outlier_threshold(residuals: Array, level: float, entries: int) -> float:
    """Return the modulus above which few entries are noise, by the Benjamini–Hochberg rule.

    The noise is Gaussian with deviation `level`, and `residuals` is a sample of the `entries`. If
    it shows no outliers, noise alone is unlikely to exceed the threshold anywhere.
    """
    moduli = np.abs(residuals)
    threshold, share = math.inf, 1 / entries
    for _ in range(8):
        chance = _FALSE_SHARE * share
        if np.iscomplexobj(residuals):
            threshold = level * math.sqrt(-math.log(chance))
        else:
            threshold = -level * NormalDist().inv_cdf(chance / 2)
        share = max(np.count_nonzero(moduli > threshold) / max(moduli.size, 1), 1 / entries)
    return threshold


def pooled_log_variances(
    logs: Array, sums: Array, covariate: Array, limits: tuple[float, float]
) -> tuple[Array, float]:
    """Return the groups' corrected log variances, and the nats that it takes to state them.

    `sums` has each group's sum of squared errors over its variance, and its count. The correction
    is the logarithm of their ratio, within `limits`. The results are shrunk towards a regression
    on the covariate, by empirical Bayes (Fay and Herriot 1979).
    """
    energy, count = sums + 1e-9
    raw = logs + np.log(energy / count).clip(*limits)
    count = np.maximum(count, energy)  # errors far out in the tails have no weight, but they tell
    raw += 1 / (count + 1)  # a logarithm is biased
    sampling, between = _LOG_VARIANCE / count * (1 + 1 / count), 0.0
    for _ in range(3):
        weights = 1 / (sampling + between)
        total = weights.sum()
        centred = covariate - weights @ covariate / total
        slope = weights @ (centred * raw) / (weights @ centred**2 + 1)
        trend = weights @ raw / total + slope * centred
        between = max(weights**2 @ ((raw - trend) ** 2 - sampling) / (weights @ weights), 0.0)
    kept = between / (between + sampling)
    costs = np.log1p(between / sampling) + kept * (raw - trend) ** 2 / (between + sampling)
    return trend + kept * (raw - trend), float(costs.sum() / 2)
