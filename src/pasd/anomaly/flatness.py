"""The test for a dead channel: does a slice vary far less than the others do?

A dead channel fits any low-rank model, and if loadings take both signs it lies at the very centre
of the others. Their variances are taken to follow a gamma law, whose lower tail is heavy.
"""

import numpy as np
from scipy.optimize import brentq
from scipy.special import bdtr, gammainc, gammaincinv, ndtri

from pasd._types import Array

_SHAPES = 0.02, 4.0  # at the most, a tenth of the median variance still has p = 1 / 2,000
_LEAST_P = 1e-300
_WINSORISED = 0.02  # the share of its entries that may be outliers, even in a dead channel
_SAME = 1e-5  # deviations; the rounding error in a sum of the parts


def variation(
    data: Array, low_rank: Array, seen: Array, deviations: Array
) -> tuple[Array, Array, Array]:
    """Return the count, the variance and the share of repeats of each row's observed entries.

    The variance is the lesser of the data's and the low-rank part's, so that a channel is dead
    whether it is stuck or gives only noise.
    """
    count = seen.sum(axis=1)
    divisor = np.maximum(count, 1)
    noise = np.sum(seen * deviations**2, axis=1) / divisor
    # No fit can show a signal below the noise of the mean.
    signal = _winsorised_variance(low_rank, seen) + noise / divisor
    variances = np.minimum(_winsorised_variance(data, seen), signal)
    variances[variances < _SAME**2 * noise] = 0
    pairs = seen[:, 1:] & seen[:, :-1]
    same = pairs & (abs(np.diff(data)) < _SAME * deviations[:, 1:])
    return count, variances, same.sum(axis=1) / np.maximum(pairs.sum(axis=1), 1)


def flatness_scores(variances: Array, count: Array, ties: Array) -> Array:
    """Return z-scores that are high for low variances. `ties` is each slice's share of repeats."""
    low, median = np.quantile(variances, [0.25, 0.5])
    if low <= 0:
        return np.zeros(len(variances))
    shape = np.minimum(_gamma_shape(low / median), np.maximum(count - 1, 0.1) / 2)
    p_values = gammainc(shape, gammaincinv(shape, 0.5) * variances / median)
    p_values = np.maximum(p_values, _constant_probability(count, ties))
    return np.asarray(-ndtri(p_values.clip(_LEAST_P, 0.999)))


def _winsorised_variance(rows: Array, seen: Array) -> Array:
    count = np.maximum(seen.sum(axis=1, keepdims=True), 1)
    if rows.shape[1] * _WINSORISED >= 1:
        ordered, skipped = np.sort(np.where(seen, rows, np.inf)), (_WINSORISED * count).astype(int)
        low, high = (np.take_along_axis(ordered, k, 1) for k in (skipped, count - 1 - skipped))
        rows = rows.clip(low, high)
    centred = rows - np.sum(rows, axis=1, where=seen, keepdims=True) / count
    return np.asarray(np.sum(centred**2, axis=1, where=seen) / count[:, 0])


def _gamma_shape(ratio: float) -> float:
    """Return the shape of the gamma law whose first quartile is this share of its median."""

    def surplus(shape: float) -> float:
        return float(gammaincinv(shape, 0.25) / gammaincinv(shape, 0.5) - ratio)

    least, most = _SHAPES
    if surplus(least) >= 0 or surplus(most) <= 0:
        return least if surplus(least) >= 0 else most
    return float(brentq(surplus, least, most))


def _constant_probability(count: Array, ties: Array) -> Array:
    """Return the probability that a live slice looks constant, as one of low counts may."""
    live = ties[ties < 1 - 2 * _WINSORISED]
    rates = np.quantile(live, np.linspace(0, 1, 101)) if live.size else np.ones(1)
    counts, places = np.unique(count, return_inverse=True)
    steps = np.maximum(counts - 1, 1)[:, None]
    changes = 2 * (_WINSORISED * counts[:, None]).astype(int)  # an outlier makes two
    return np.asarray(bdtr(changes, steps, 1 - rates).mean(axis=1)[places])
