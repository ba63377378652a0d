"""In a map, a slice is compared with those in line with it, if they are the likest.

So a day is judged against the same weekday, and a station's day against that station's others.
"""

import math
import warnings

import numpy as np

from pasd._types import Array

_FEWEST_PEERS, _LINES = 5, 32
_EXPLAINED = 0.5  # of the spread, at the least


def less_peers(rows: Array, present: Array) -> Array:
    """The `rows` of the slices that are `present`, less the median along each axis of the map that
    explains most of their spread. A map's rows are many, so they may be overwritten."""
    if present.ndim == 1:
        return rows
    if whole_map := present.all():
        grid, median = rows.reshape(*present.shape, -1), np.median
    else:
        grid, median = np.full((*present.shape, rows.shape[1]), np.nan), np.nanmedian
        grid[present] = rows
    with warnings.catch_warnings(action="ignore", category=RuntimeWarning):  # of empty lines
        for axis in np.flatnonzero(np.array(present.shape) >= _FEWEST_PEERS):
            steps = [
                1 if n == axis else math.ceil(side / _LINES) for n, side in enumerate(present.shape)
            ]
            lines = grid[tuple(slice(None, None, step) for step in steps)]
            within = _spread(lines - median(lines, axis, keepdims=True))
            whole = _spread(lines - median(lines.reshape(-1, rows.shape[1]), 0))
            if within < (1 - _EXPLAINED) * whole:
                for column in np.moveaxis(grid, -1, 0):
                    column -= median(column, axis, keepdims=True)
    return grid.reshape(rows.shape) if whole_map else np.asarray(grid[present])


def _spread(differences: Array) -> float:
    """The upper quartile, since a median would see only the commonest kind of slice."""
    return float(np.nanquantile(np.sum(differences**2, axis=-1), 0.75))
