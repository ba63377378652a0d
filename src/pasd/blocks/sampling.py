"""Reading a sample of entries, however the tensor is cut. `robust/sampling.py` chooses it."""

from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.pieces import Grid, computed, taken
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import as_double


def positions_in(slab: Slab, positions: Array) -> Array:
    """Those of the tensor's flat `positions` that lie in the slab, counted from its start."""
    row = slab["data"][0].size
    start, stop = np.searchsorted(positions, (slab.rows.start * row, slab.rows.stop * row))
    local: Array = positions[start:stop] - slab.rows.start * row
    return local


def sampled(values: Any, observed: Any, grid: Grid) -> Array:
    """The real parts on the grid, with NaN where they are missing or infinite."""
    values, seen = computed(
        [taken(values, grid), True if observed is None else taken(observed, grid)]
    )
    values = np.ma.filled(values.real.astype(float), np.nan)
    return np.where(np.isfinite(values) & (seen != 0), values, np.nan)


def values_at(slabs: Slabs, positions: Array) -> Array:
    """Return the data at flat positions, of any shape and in any order, in double precision."""
    rising, places = np.unique(positions.ravel(), return_inverse=True)
    values = as_double(np.concatenate(slabs.sum(_values_at, rising)))
    return np.asarray(values[places].reshape(positions.shape))


def subtensors(slabs: Slabs, choices: list[list[Array]]) -> list[Array]:
    """Return the sub-tensor of each choice of slices along every mode, from one pass."""
    return [np.concatenate(rows) for rows in slabs.sum(_gather, choices)]


def _values_at(slab: Slab, positions: Array) -> list[Array]:
    return [slab["data"].ravel()[positions_in(slab, positions)]]


def _gather(slab: Slab, choices: list[list[Array]]) -> tuple[list[Array], ...]:
    start, stop = slab.rows.start, slab.rows.stop
    return tuple(
        [slab["data"][np.ix_(rows[(rows >= start) & (rows < stop)] - start, *others)]]
        for rows, *others in choices
    )
