"""Median polish of a map, which compares a slice with its peers: those in line with it.

So a day is judged against the same weekday, and a station's day against that station's others.
"""

import math
import warnings

import numpy as np

from pasd._types import Array

_FEWEST_PEERS, _LINES = 5, 32
_EXPLAINED = 0.5  # of the spread, at the least


def median_polished(rows: Array, present: Array) -> Array:
    """Subtract the median along each axis of the map that explains most of the rows' spread.

    There is a row for each slice that is `present`. A map's rows are many, and may be overwritten.
    """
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
    """Return the upper quartile of the squared norms; a median sees only the commonest kind."""
    return float(np.nanquantile(np.sum(differences**2, axis=-1), 0.75))
