"""A random sample of entries that does not depend on how the tensor is cut."""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab


def sample_positions(shape: tuple[int, ...], count: int, seed: int) -> Array:
    """Increasing flat positions: one from each of `count` equal stretches, or all there are."""
    entries = math.prod(shape)
    if entries <= count:
        return np.arange(entries)
    edges = np.linspace(0, entries, count + 1).astype(np.int64)
    return np.random.default_rng([seed, count]).integers(edges[:-1], edges[1:])


def positions_in(slab: Slab, positions: Array) -> Array:
    """Those of the tensor's flat `positions` that lie in the slab, counted from its start."""
    row = slab["data"][0].size
    start, stop = np.searchsorted(positions, (slab.rows.start * row, slab.rows.stop * row))
    local: Array = positions[start:stop] - slab.rows.start * row
    return local
