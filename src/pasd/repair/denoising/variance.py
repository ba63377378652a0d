"""The noise's variance at each entry: a factor for each slice, times a line in the signal."""

from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.windows import other_axes

_SWEEPS = 2
_TOLERANCE = 0.1  # the filter's own errors move a slice's residuals by about this share
_LEAST_SHARE = 0.1  # of the mean variance, where the signal is lowest
_IMPULSE = 9.0  # the most that one square counts
_CHANCE_MEAN = 1.3  # a mean square that chance often gives
_TINY = 1e-30


def slice_factors(sizes: Array, weights: Array) -> Array:
    """Return the product of one factor for each slice that fits `sizes`, which are scaled χ²."""
    weighted = sizes * weights
    overall = float(weighted.sum() / (weights.sum() + _TINY)) + _TINY
    axes = [other_axes(sizes, axis) for axis in range(sizes.ndim)]
    counts = [weights.sum(others, keepdims=True) for others in axes]
    factors = [np.ones_like(count) for count in counts]
    weighted /= overall
    # Short axes go first: their slices are the best known, and may differ by orders of magnitude.
    for axis in np.tile(np.argsort(sizes.shape, kind="stable"), _SWEEPS):
        means = factors[axis] * weighted.sum(axes[axis], keepdims=True) / (counts[axis] + _TINY)
        updated = _empirical_bayes(means, counts[axis])
        weighted *= factors[axis] / updated
        factors[axis] = updated
    product = np.float32(weighted.sum() / (weights.sum() + _TINY) * overall)
    for factor in factors:
        product = product * factor
    return np.asarray(product)


def fitted_variance(squares: Array, weights: Array, signal: Array) -> Array:
    """Return the variance that fits the squared residuals. That of counts grows with the signal."""
    variance = slice_factors(squares, weights) + _TINY
    growth = _growth(squares / variance, weights, signal)
    if growth is None:
        return variance
    return growth * slice_factors(squares / growth, weights)


def local_excess(squares: Array, axes: Sequence[int]) -> Array:
    """Return the factor by which the squares beside each entry exceed 1, as along a rare edge."""
    from scipy.ndimage import uniform_filter

    if not axes:
        return np.ones_like(squares)
    squares, count = np.minimum(squares, _IMPULSE), 3 ** len(axes)
    others = (count * uniform_filter(squares, 3, axes=axes) - squares) / (count - 1)
    excess: Array = np.maximum(others / _CHANCE_MEAN, 1)
    return excess


def _empirical_bayes(means: Array, counts: Array) -> Array:
    """Shrink the slices' log means to their median, as far as chance explains their spread."""
    seen = (counts > 1) & (means > 0)
    if not seen.any():
        return np.ones_like(means)
    chance = 2 / np.maximum(counts, 1)
    logs = np.log(np.maximum(means, 1e-14)) + chance / 2
    centre = np.median(logs[seen])
    chance += _TOLERANCE**2
    squares = (logs - centre) ** 2
    # One slice far from the others is believed, however alike they are.
    between = np.maximum(squares - 16 * chance, np.mean((squares - chance)[seen])).clip(0)
    shrunk: Array = np.exp(centre + (counts > 1) * (logs - centre) * between / (between + chance))
    return shrunk


def _growth(ratios: Array, weights: Array, signal: Array) -> Array | None:
    """Regress `ratios` on the signal, and return the line if its slope is significant."""
    total = float(weights.sum()) + _TINY
    centred = signal - np.vdot(weights, signal) / total
    centred /= np.sqrt(np.vdot(weights * centred, centred) / total) + _TINY
    slope = float(np.vdot(weights * centred, ratios) / (np.vdot(weights, ratios) + _TINY))
    if slope < _TOLERANCE + 3 * (2 / total) ** 0.5:
        return None
    line: Array = np.maximum(1 + slope * centred, _LEAST_SHARE)
    return line


def median_of_neighbours(data: Array, ordered: Sequence[int]) -> Array:
    if not ordered:
        return np.zeros_like(data)
    neighbours = []
    for axis in ordered[:3]:
        last = data.shape[axis] - 1
        steps = np.arange(last + 1)
        neighbours += [
            data.take(np.abs(steps - 1), axis),
            data.take(last - np.abs(last - 1 - steps), axis),
        ]
    for end in range(len(neighbours) - 1, 0, -1):  # a sorting network is quicker than np.median
        for i in range(end):
            pair = neighbours[i], neighbours[i + 1]
            neighbours[i : i + 2] = np.minimum(*pair), np.maximum(*pair)
    middle = len(neighbours) // 2
    median: Array = (neighbours[middle - 1] + neighbours[middle]) / 2
    return median
