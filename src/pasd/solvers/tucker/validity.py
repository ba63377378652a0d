"""Whether the descent can be trusted: it takes every part of the tensor to be like every other.

Two things break that. Gaps or outliers that lie together make the Hessian uneven, and such outliers
may be structure. A direction that lives in a few slices may be damage.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, fibres, squared
from pasd.linalg.spectral import orthonormal
from pasd.solvers.noise import ERROR_PEAK
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import Tucker

DEVIATIONS = 5.0
_FAINT = 1e-3
_WINDOWS = 7  # of a third of an axis each


def is_even(slabs: Slabs, model: Tucker, threshold: float) -> bool:
    """The outliers are the entries further from L than `threshold`.

    It is the same for all slices, since one with much noise may really have much damage.
    """
    if not model.core.any() or is_localised(model):
        return False
    return all(scattering(slabs, model, threshold))


def is_localised(model: Tucker) -> bool:
    return any(map(_is_localised, model.factors.values()))


def scattering(slabs: Slabs, model: Tucker, threshold: float) -> tuple[bool, bool]:
    """Whether the gaps are scattered, and whether the outliers are."""
    pairs, gaps, outliers = slabs.sum(_neighbours, model.astype(slabs.dtype), threshold)
    entries = math.prod(slabs.shape)
    return is_scattered(gaps, pairs, entries), is_scattered(outliers, pairs, entries)


def is_scattered(counts: Array, pairs: Array, entries: int) -> bool:
    """Whether flags, of these `flag_counts`, are neighbours as often as chance makes them."""
    share = counts[0] / entries
    deviation = 1 + np.sqrt(pairs) * share * (1 - share)
    return bool(np.all(np.abs(counts[1:] - pairs * share**2) <= DEVIATIONS * deviation))


def has_faint_slices(model: Tucker) -> bool:
    """Whether some slice is so small that an error relative to the whole says nothing of it."""
    core, factors = model.ordered()
    for n in range(core.ndim):
        energy = squared(fibres(core, n)).sum((0, 2))
        energy = squared(factors[n]) @ energy if n in factors else energy
        if energy.min() < _FAINT**2 * energy.mean():
            return True
    return False


def is_exact_by_chance(problem: Problem, model: Tucker) -> bool:
    """On a grid, noise is often exactly 0. Errors of a step or two are noise unless they are few,
    or just the smallest of the gross errors."""
    slabs, quantum = problem.slabs, problem.quantum
    if not quantum:
        return False
    limits = max(quantum / 1000, ERROR_PEAK * problem.epsilon * problem.top), 2.5 * quantum
    errors, gross = slabs.sum(_errors_beyond, model.astype(slabs.dtype), limits)
    return bool(errors > 1.2 * gross + 2)


def _errors_beyond(slab: Slab, model: Tucker, limits: tuple[float, ...]) -> Array:
    errors = np.abs(slab["data"] - model.rows(slab.rows).full())
    return np.array([np.count_nonzero(errors > limit) for limit in limits])


def most_localised(basis: Array) -> tuple[float, Array]:
    """The most of its energy that a direction has in one window, and its coordinates."""
    width = _window(basis)
    starts = np.linspace(0, len(basis) - width, _WINDOWS, dtype=int)
    windows = (basis[start : start + width] for start in starts)
    spectra = (np.linalg.eigh(adjoint(window) @ window) for window in windows)
    shares, directions = max(spectra, key=lambda spectrum: spectrum[0][-1])
    return float(shares[-1]), directions[:, -1]


def _window(factor: Array) -> int:
    return max(len(factor) // 3, 1)


def _is_localised(factor: Array) -> bool:
    """Whether a direction has far more of its energy in one window than a random subspace would."""
    a, b = factor.shape[1] / len(factor), _window(factor) / len(factor)
    if a + b >= 1:
        return False
    by_chance = (math.sqrt(a * (1 - b)) + math.sqrt(b * (1 - a))) ** 2  # the edge of Wachter's law
    return most_localised(orthonormal(factor))[0] > (2 + by_chance) / 3


def _neighbours(slab: Slab, model: Tucker, threshold: float) -> tuple[Array, Array, Array]:
    """The pairs of neighbours along each mode, and the counts of the gaps and of the outliers."""
    data = slab["data"]
    errors = model.rows(slab.rows).full(out=slab.scratch.like(data, "Z0"))
    errors -= data
    outliers = np.abs(errors, out=errors).real > threshold
    return pairs_in(data), flag_counts(np.isnan(data)), flag_counts(outliers)


def pairs_in(array: Array) -> Array:
    """Of neighbours along each mode."""
    return np.asarray(array.size - array.size // np.array(array.shape))


def flag_counts(flags: Array) -> Array:
    """Of the flags, and then of the pairs of neighbouring flags along each mode."""
    count, fronts = np.count_nonzero(flags), [(slice(None),) * n for n in range(flags.ndim)]
    both = [count and np.count_nonzero(flags[*f, 1:] & flags[*f, :-1]) for f in fronts]
    return np.array([count, *both])
