"""Whether a cheap fit can be trusted, which takes every part of the tensor to be like every other.

Two things break that. Gaps or outliers that lie together make the Hessian uneven, and such outliers
may be structure. A direction that lives in a few slices may be damage.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, fibres, squared
from pasd.linalg.spectral import orthonormal
from pasd.robust.rank import overlap_edge
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tuning import CHANCE, FAINT_SLICE


def scattering(slabs: Slabs, model: Tucker, threshold: float) -> tuple[bool, bool]:
    """Return whether the gaps are scattered, and whether the errors beyond the threshold are.

    It is the same for all slices, since one with much noise may really have much damage.
    """
    pairs, gaps, outliers = slabs.sum(_count_neighbours, model.astype(slabs.dtype), threshold)
    entries = math.prod(slabs.shape)
    return is_scattered(gaps, pairs, entries), is_scattered(outliers, pairs, entries)


def is_scattered(counts: Array, pairs: Array, entries: int) -> bool:
    """Return whether flags, of these `join_counts`, are neighbours as often as by chance."""
    share = counts[0] / entries
    deviation = 1 + np.sqrt(pairs) * share * (1 - share)
    return bool(np.all(np.abs(counts[1:] - pairs * share**2) <= CHANCE * deviation))


def join_counts(flags: Array) -> Array:
    """Count the flags, and then the pairs of neighbouring flags along each mode."""
    count, fronts = np.count_nonzero(flags), [(slice(None),) * n for n in range(flags.ndim)]
    both = [count and np.count_nonzero(flags[*f, 1:] & flags[*f, :-1]) for f in fronts]
    return np.array([count, *both])


def neighbour_pairs(array: Array) -> Array:
    """Count the pairs of neighbouring entries along each mode."""
    return np.asarray(array.size - array.size // np.array(array.shape))


def has_faint_slices(model: Tucker) -> bool:
    """Return whether a slice is so small that an error relative to the whole says nothing of it."""
    core, factors = model.hosvd()
    for n in range(core.ndim):
        energy = squared(fibres(core, n)).sum((0, 2))
        energy = squared(factors[n]) @ energy if n in factors else energy
        if energy.min() < FAINT_SLICE**2 * energy.mean():
            return True
    return False


def is_localised(model: Tucker) -> bool:
    """Return whether a direction has far more of its energy in one window than by chance."""
    for factor in model.factors.values():
        by_chance = overlap_edge(factor.shape[1], _window(factor), len(factor))
        if by_chance < 1 and most_localised(orthonormal(factor))[0] > (2 + by_chance) / 3:
            return True
    return False


def most_localised(basis: Array) -> tuple[float, Array]:
    """Return the most of its energy that a direction has in one window, and its coordinates."""
    width = _window(basis)
    starts = np.linspace(0, len(basis) - width, 7, dtype=int)  # a third of a window apart
    windows = (basis[start : start + width] for start in starts)
    spectra = (np.linalg.eigh(adjoint(window) @ window) for window in windows)
    shares, directions = max(spectra, key=lambda spectrum: spectrum[0][-1])
    return float(shares[-1]), directions[:, -1]


def _window(factor: Array) -> int:
    return max(len(factor) // 3, 1)


def _count_neighbours(slab: Slab, model: Tucker, threshold: float) -> tuple[Array, Array, Array]:
    data = slab["data"]
    errors = model.full_rows(slab.rows, slab.scratch.like(data, "Z0"))
    errors -= data
    outliers = np.abs(errors, out=errors).real > threshold
    return neighbour_pairs(data), join_counts(np.isnan(data)), join_counts(outliers)
