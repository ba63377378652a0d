"""Whether a residual is only noise, or may still hold structure that looks like it.

Many directions of equal strength show in no single singular value. But they make the slices along
some mode correlated, and the sum of the squared correlations shows that (Schott 2005).
"""

import math

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, cross_gram, outer, squared, widened
from pasd.linalg.spectral import orthonormal
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, Tucker
from pasd.solvers.tucker.subtensors import drawn_slices, gathered
from pasd.solvers.tucker.validity import DEVIATIONS

_ENTRIES, _SLICES = 2**20, 256  # enough to show structure that has a few percent of the energy


def is_white(problem: Problem, model: Tucker, weights: list[Array], reach: float) -> bool:
    """The residual is weighted and clipped as in a step of the descent."""
    slabs = problem.slabs
    entries = min(_ENTRIES, slabs.room / BYTES_PER_PARAMETER)
    chosen = drawn_slices(slabs.shape, entries, problem.settings.seed)
    weights = list(map(np.take, weights, chosen))
    (values,), model = gathered(slabs, [chosen]), model.at(chosen)
    errors = (values - model.full()) * outer(weights)
    moduli = np.abs(errors)
    errors = np.where(moduli < reach, errors, 0) / np.fmax(moduli, 1)
    errors = errors.astype(np.complex64 if errors.dtype.kind == "c" else np.float32)
    factors = model.times(weights).factors
    return all(_are_uncorrelated(errors, mode, factor) for mode, factor in factors.items())


def _are_uncorrelated(errors: Array, mode: int, factor: Array) -> bool:
    """Of the slices along a mode, apart from the factor's span, where the fit has removed noise."""
    count = min(len(factor), _SLICES)
    errors, span = errors.take(range(count), mode), orthonormal(factor[:count])
    squares = squared(errors)
    deviations = np.sqrt(widened(cross_gram(squares, squares, mode)))
    scores = cross_gram(errors, errors, mode) / np.where(deviations > 0, deviations, np.inf)
    np.fill_diagonal(scores, 0)
    outside = squared(scores).sum() - squared(adjoint(span) @ scores @ span).sum()
    expected = np.count_nonzero(scores) * (1 - (span.shape[1] / count) ** 2)
    return bool(outside - expected < 2 * DEVIATIONS * math.sqrt(expected + 1))
