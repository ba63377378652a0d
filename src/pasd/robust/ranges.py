"""How far real values reach, among garbage of any size, and on what grid they lie."""

import itertools
import math

import numpy as np

from pasd._types import Array

_WILD = 100  # times the reach of the real values
_ALIKE = 8  # neighbours are of like size if they differ by less than this factor
_OCTAVES, _MAJORITY = 4, 4  # more than two pairs, which garbage gives by chance
_LEAST_EXPONENT = -1074
_SAMPLE = 2**16
_LEVELS = 4  # fewer may be a constant with errors of one size
_MOST_STEPS = 2**20  # between neighbouring levels: any float is a whole multiple of a tiny step


def binary_unit(values: Array) -> float:
    """A power of two near the median size, which rescales exactly and keeps sums finite."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    median = np.quantile(sizes, 0.5, method="lower") if sizes.size else 1
    return float(np.ldexp(1.0, int(np.frexp(median)[1]) - 1))


def headroom(values: Array) -> float:
    """What to divide by, so that sums and differences of a few finite values are finite too."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 8:
        return 1.0
    return 16.0 if np.any(np.abs(values) > np.finfo(float).max / 16) else 1.0


def wild(values: Array) -> Array:
    """The values that are far beyond all real ones. NaN marks gaps; the last axis has neighbours.

    Zero is never wild, as it may mean that something was off.
    """
    finite = np.isfinite(values)
    if not finite.any():
        return np.isinf(values)
    sample = values[finite][:: 1 + values.size // _SAMPLE]
    centre = float(np.quantile(sample, 0.5, method="lower"))
    with np.errstate(all="ignore"):
        distances, usual = (np.abs(np.subtract(x, centre, dtype=float)) for x in (values, sample))
        reach = float(np.quantile(usual[usual > 0], 0.75, method="lower")) if usual.any() else 0
        if centre:  # a constant has no other scale than its own size
            reach = min(reach or np.inf, _WILD * abs(centre))
        if np.any(distances > _WILD * reach):
            reach = max(reach, _supported_reach(distances)) or np.inf
        return np.asarray((distances > _WILD * reach) & (values != 0) | np.isinf(values))


def _supported_reach(distances: Array) -> float:
    """The end of the last few octaves in which most distances have a neighbour of like size.

    A real extreme, as of a flood or a star, has such neighbours, and garbage has none.
    """
    ratios = distances[..., 1:] / distances[..., :-1]
    alike = (ratios < _ALIKE) & (ratios > 1 / _ALIKE) & (ratios != 1)  # a code repeats itself
    supported = np.zeros(distances.shape, bool)
    supported[..., 1:] = alike
    supported[..., :-1] |= alike
    apart = np.isfinite(distances) & (distances > 0)
    distances, supported = distances[apart], supported[apart]
    octaves = np.frexp(distances)[1] - _LEAST_EXPONENT
    majorities = np.convolve(np.bincount(octaves, 2.0 * supported - 1, 1), np.ones(_OCTAVES))
    real = np.flatnonzero(majorities > _MAJORITY)
    return float(distances[octaves <= real[-1]].max()) if len(real) else 0.0


def largest_connected(moduli: Array) -> float:
    """Return the largest that is reached from the least with no tenfold step, as a peak is."""
    rising = np.sort(moduli)
    steps = np.flatnonzero(rising[1:] / 10 > rising[:-1])
    return float(rising[steps[0] if steps.size else -1])


def largest_supported(patches: Array) -> float:
    """Return the largest centre that is no gross error, given a 3 × 3 × count array of moduli.

    By size alone, errors of every size look like the flank of a peak. But a peak is locally of rank
    one, so that ad ≈ bc in a 2 × 2 block [[a, b], [c, d]]. An entry is supported if that holds
    within tenfold for one of its four blocks. The cut is the one that best parts the supported
    entries from the others.
    """
    patches = patches[..., np.argsort(-patches[1, 1])]
    supported, observed = np.zeros((2, patches.shape[-1]), bool)
    with np.errstate(divide="ignore", invalid="ignore"):
        for i, j in itertools.product((0, 2), repeat=2):
            a, b, c, d = block = np.log(patches[[1, 1, i, i], [1, j, 1, j]])
            supported |= np.abs(a + d - b - c) < math.log(10)
            observed |= ~np.isnan(block).any(0)
    lead = np.cumsum(np.append(0, np.where(supported, -1, observed)[:-1]))
    return float(patches[1, 1, np.flatnonzero(lead == lead.max())[-1] if lead.max() else 0])


def grid_step(values: Array) -> float:
    """Return the step of the grid on which the values lie, or 0 if there is none."""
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
