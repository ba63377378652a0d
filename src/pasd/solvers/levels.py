"""What a sample shows of the good values, whatever the gross errors: their grid and their top."""

import itertools
import math

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import positions_in
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import as_double

_LEVELS = 4  # fewer may be a constant with errors of one size
_MOST_STEPS = 2**20  # between neighbouring levels: any float is a whole multiple of a tiny step


def grid_step(values: Array) -> float:
    """The step of the grid on which the values lie, or 0 if there is none."""
    levels, counts = np.unique(values, return_counts=True)
    if levels.size < 2 or 2 * levels.size > values.size:
        return 0.0
    # Gross errors need not lie on the grid. A background is one level, and no evidence of a grid.
    recurs = counts > 1
    if recurs.sum() >= _LEVELS and counts[recurs].sum() - counts.max() > np.sum(~recurs):
        levels = levels[recurs]
    if np.all(levels == np.round(levels)):
        exact = levels[np.abs(levels) < 2**53].astype(np.int64)
        return float(np.gcd.reduce(np.diff(exact))) if exact.size >= _LEVELS else 1.0
    with np.errstate(over="ignore"):
        steps = np.diff(levels)
        multiples = np.minimum(steps / steps.min(), _MOST_STEPS)
    whole = (np.abs(multiples - np.round(multiples)) < 0.01) & (multiples < _MOST_STEPS)
    return float(steps.min()) if levels.size > 2 and whole.mean() > 0.9 else 0.0


def summit(moduli: Array) -> float:
    """The largest that is reached from the least with no tenfold step, as a peak is."""
    rising = np.sort(moduli)
    steps = np.flatnonzero(rising[1:] / 10 > rising[:-1])
    return float(rising[steps[0] if steps.size else -1])


def largest_supported(slabs: Slabs, positions: Array) -> float:
    """The largest modulus at these flat positions, apart from those of gross errors.

    By size alone, errors of every size look like the flank of a peak. But a peak is locally of rank
    one, so that ad ≈ bc in a 2 × 2 block [[a, b], [c, d]]. An entry is supported if that holds
    within tenfold for one of its four blocks. The cut is the one that best parts the supported
    entries from the others.
    """
    shape = slabs.shape
    offsets = np.zeros((len(shape), 3, 3, 1), int)
    offsets[np.argsort(shape)[-2:], ..., 0] = np.mgrid[-1:2, -1:2]
    indices = np.array(np.unravel_index(positions, shape))[:, None, None] + offsets
    patches = moduli_at(slabs, np.ravel_multi_index(tuple(indices), shape, mode="wrap"))
    patches = patches[..., np.argsort(-patches[1, 1])]
    supported, observed = np.zeros((2, len(positions)), bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        for i, j in itertools.product((0, 2), repeat=2):
            a, b, c, d = block = np.log(patches[[1, 1, i, i], [1, j, 1, j]])
            supported |= np.abs(a + d - b - c) < math.log(10)
            observed |= ~np.isnan(block).any(0)
    lead = np.cumsum(np.append(0, np.where(supported, -1, observed)[:-1]))
    return float(patches[1, 1, np.flatnonzero(lead == lead.max())[-1] if lead.max() else 0])


def moduli_at(slabs: Slabs, positions: Array) -> Array:
    """Of the data at flat positions, of any shape and in any order."""
    rising, places = np.unique(positions.ravel(), return_inverse=True)
    values = as_double(np.concatenate(slabs.sum(_values_at, rising)))
    return np.asarray(np.abs(values)[places].reshape(positions.shape))


def _values_at(slab: Slab, positions: Array) -> list[Array]:
    return [slab["data"].ravel()[positions_in(slab, positions)]]
