"""The range of the valid values among gross errors of any size, and the grid they lie on."""

import itertools
import math

import numpy as np

from pasd._types import Array

_FAR = 100  # times the extent of the real values
_ALIKE = 8  # neighbours are of like size if they differ by less than this factor
_OCTAVES, _MAJORITY = 4, 4  # more than two pairs, which garbage gives by chance
_LEAST_EXPONENT = -1074
_SAMPLE = 2**16
_LEVELS = 4  # fewer may be a constant with errors of one size
_MOST_STEPS = 2**20  # between neighbouring levels: any float is a whole multiple of a tiny step


def binary_unit(values: Array) -> float:
    """Return a power of two near the median nonzero modulus. Dividing by it is exact."""
    sizes = np.abs(values[np.isfinite(values) & (values != 0)])
    median = np.quantile(sizes, 0.5, method="lower") if sizes.size else 1
    return float(np.ldexp(1.0, int(np.frexp(median)[1]) - 1))


def headroom(values: Array) -> float:
    """Return a divisor, 1 or 16, after which sums of a few of the values cannot overflow."""
    if values.dtype.kind != "f" or values.dtype.itemsize < 8:
        return 1.0
    return 16.0 if np.any(np.abs(values) > np.finfo(float).max / 16) else 1.0


def out_of_range(values: Array) -> Array:
    """Return a mask of the values that are infinite, or far outside the range of the valid ones.

    Far is 100 times as far from the median as that range extends. NaN marks gaps, and neighbours
    lie along the last axis. Zero is never flagged, as it may mean that a device was switched off.
    """
    finite = np.isfinite(values)
    if not finite.any():
        return np.isinf(values)
    sample = values[finite][:: 1 + values.size // _SAMPLE]
    centre = float(np.quantile(sample, 0.5, method="lower"))
    with np.errstate(all="ignore"):
        distances, sampled = (np.abs(np.subtract(x, centre, dtype=float)) for x in (values, sample))
        extent = (
            float(np.quantile(sampled[sampled > 0], 0.75, method="lower")) if sampled.any() else 0
        )
        if centre:  # a constant has no other scale than its own size
            extent = min(extent or np.inf, _FAR * abs(centre))
        if np.any(distances > _FAR * extent):
            extent = max(extent, _largest_supported_distance(distances)) or np.inf
        return np.asarray((distances > _FAR * extent) & (values != 0) | np.isinf(values))


def _largest_supported_distance(distances: Array) -> float:
    """Return the largest distance up to the last octaves in which most have a similar neighbour.

    A valid extreme, as of a flood or a star, has neighbours of like size, and a gross error none.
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
    """Return the last of the sorted moduli before the first tenfold jump. A peak has none."""
    rising = np.sort(moduli)
    steps = np.flatnonzero(rising[1:] / 10 > rising[:-1])
    return float(rising[steps[0] if steps.size else -1])


def largest_supported(patches: Array) -> float:
    """Return the largest centre that is no gross error, given a 3 × 3 × count array of moduli.

    By size alone, errors of every size look like the flank of a peak. But a peak is locally of rank
    one, so that ad ≈ bc in a 2 × 2 block [[a, b], [c, d]]. An entry is supported if that holds
    within tenfold for one of its four blocks. The result is the threshold that best separates the
    supported entries from the others.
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
