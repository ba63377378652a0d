"""Outages that were stored as zeros.

Their entries mask each other, and so many of them would pass for structure. True zeros lie
where little is expected, or fill regions, as a background or the hours of closure do. An outage is
a run of zeros where much is expected, which the next sensor or the next day does not share.
"""

import math
from collections.abc import Container, Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.proportional_fitting import proportional_fill
from pasd.repair.windows import SHORT, empty_slices, lag_one_correlations, smooth_fill

_MIN_RUN = 6  # the passes find shorter ones
_CHANCE = 1e-4  # that a scattered zero starts so long a run
_DEVIATIONS = 2.0
_REGULAR = 0.1  # of the slices of an axis, as weekends or nights are
_APART = 0.6  # the correlation across outages is below this share of that along them
_MIN_NONZERO = 100
_MEAN_TO_DEVIATION = math.sqrt(math.pi / 2)


def zero_outages(values: Array, observed: Array, ordered: Sequence[int], step: float) -> Array:
    """Mark the `observed` zeros that are outages. `step` is that of the values' grid, or 0."""
    zeros: Array = observed & (values == 0)
    others = observed & ~zeros
    if np.count_nonzero(zeros) < _MIN_RUN or np.count_nonzero(others) < _MIN_NONZERO:
        return np.zeros_like(zeros)
    zeros &= ~zero_slices(values, observed, range(values.ndim))
    if not (zeros.any() and _is_anisotropic(zeros)):
        return np.zeros_like(zeros)

    # In roots, which make a count's deviation half a step at any level.
    roots = np.sqrt(np.abs(np.where(others, values, 0), dtype=float))
    top = float(roots.max())
    roots = (roots / top).astype(np.float32)
    expected = proportional_fill(roots, others, ordered)
    deviation = _MEAN_TO_DEVIATION * proportional_fill(np.abs(roots - expected), others, ordered)
    expected += smooth_fill(roots - expected, others, ordered)
    least = math.sqrt(step) / top  # a fit without the zeros cannot expect less
    z_scores = (expected - least) / np.maximum(deviation, max(least / 2, 1e-6))
    shortest = max(1 + math.log(_CHANCE) / math.log(zeros.sum() / observed.sum()), _MIN_RUN)
    outages = np.zeros_like(zeros)
    for axis in range(zeros.ndim):
        outages |= _unexpected_runs(zeros, z_scores, shortest, axis)
    return outages


def zero_slices(values: Array, observed: Array, axes: Container[int]) -> Array:
    """Mark the zeros that fill whole slices along these axes, if too many do to be accidents."""
    nonzero = observed & (values != 0)
    closed = np.zeros(values.shape, bool)
    for axis, empty in empty_slices(nonzero).items():
        if axis in axes and empty.mean() > _REGULAR:
            closed |= empty & observed
    return closed


def _is_anisotropic(zeros: Array) -> bool:
    """Return whether the zeros are much less correlated along one axis than along another.

    Colours do not count as an axis, or a patch of pure red would be an outage.
    """
    correlations = np.array(lag_one_correlations(zeros))
    long = np.array(zeros.shape) > SHORT
    across = correlations[long] if long.sum() > 1 else correlations
    return bool(across.min() < _APART * across.max())


def _unexpected_runs(marked: Array, z_scores: Array, shortest: float, axis: int) -> Array:
    """Mark the long runs of marks along the axis in which the mean z-score is large."""
    rows = np.moveaxis(marked, axis, -1)
    starts = rows.copy()
    starts[..., 1:] &= ~rows[..., :-1]
    runs = np.cumsum(starts[rows]) - 1
    lengths, sums = np.bincount(runs), np.bincount(runs, np.moveaxis(z_scores, axis, -1)[rows])
    found = np.zeros_like(rows)
    found[rows] = ((lengths >= shortest) & (sums > _DEVIATIONS * lengths))[runs]
    return np.moveaxis(found, -1, axis)
