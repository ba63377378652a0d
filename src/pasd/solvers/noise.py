"""The dense noise in a residual that also holds gross errors, and where the two part."""

import math
from statistics import NormalDist

import numpy as np

from pasd._types import Array

ERROR_PEAK = 100  # numerical error is uneven: its largest entries, over its root mean square
_REACH = 2.5  # the noise is measured within this many standard deviations
_FALSE_SHARE = 0.005  # of the flagged entries, at most this share is expected to be noise


def noise_level(residuals: Array) -> float:
    """The deviation of the Gaussian peak around zero, even if most entries lie outside it.

    It starts low and climbs to the first scale that explains the entries within its own reach.
    """
    moduli = np.sort(np.abs(residuals).astype(float))
    if not moduli.size:
        return 0.0
    # The deviation of standard real and complex normal variables, cut at the reach.
    cut_deviation = 0.9939 if np.iscomplexobj(residuals) else 0.9546
    energy = np.cumsum(np.minimum(moduli, 1e150) ** 2)
    level = float(moduli[len(moduli) // 4])
    for _ in range(50):
        inside = max(int(np.searchsorted(moduli, _REACH * level, "right")), 1)
        level = math.sqrt(energy[inside - 1] / inside) / cut_deviation
    return level


def interpolated_noise_level(residuals: Array, floor: float) -> float:
    """The noise level under an ℓ₁ fit, whose residuals below `floor` are zero.

    Such a fit passes through many noisy entries, so its zeros show that there is no noise only
    when they are most of the entries.
    """
    moduli = np.abs(residuals)
    missed = moduli[moduli > floor]
    if 2 * missed.size <= moduli.size:
        return noise_level(residuals)
    return float(np.median(missed)) / (0.8326 if np.iscomplexobj(residuals) else 0.6745)


def outlier_threshold(residuals: Array, level: float, entries: int) -> float:
    """The modulus above which few entries are Gaussian noise: the Benjamini–Hochberg rule.

    `residuals` is a sample of the `entries`. If it shows no outliers, noise alone is unlikely to
    exceed the threshold anywhere.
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
