"""Whether a residual is only noise, or may still hold structure that looks like it.

Many directions of equal strength show in no single singular value. But they make the slices along
some mode correlated, and the sum of the squared correlations shows that (Schott 2005). Noise may be
correlated too, but only between slices that lie near each other, so those pairs are left out.
"""

import math
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, as_double, cross_gram, outer, squared
from pasd.linalg.sharing import even_slices
from pasd.linalg.spectral import orthonormal
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, Tucker
from pasd.solvers.tucker.subtensors import drawn_slices, gathered
from pasd.solvers.tucker.validity import DEVIATIONS

# The test can miss so many directions: each that can barely be found adds half a deviation.
UNSEEN = 2 * DEVIATIONS
ENTRIES, _SLICES = 2**20, 256  # enough to show structure that has a few percent of the energy
_NEAR = 1 / 16  # of the slices that are compared
_PROJECTIONS, _PIECES = 3, 16


class _Pairs(NamedTuple):
    """Of the slices along one mode. `scores` are the inner products of those that are far apart,
    in deviations, if the entries of a slice are independent. `inflation` is the factor by which
    the correlations of near slices raise the variance of any other mode's scores."""

    scores: Array
    inflation: float


def is_white(problem: Problem, model: Tucker, weights: list[Array], reach: float) -> bool:
    """The residual is weighted and clipped as in a step of the descent."""
    slabs = problem.slabs
    entries = min(ENTRIES, slabs.room / BYTES_PER_PARAMETER)
    chosen = drawn_slices(slabs.shape, entries, problem.settings.seed)
    weights = list(map(np.take, weights, chosen))
    (values,), model = gathered(slabs, [chosen]), model.at(chosen)
    errors = np.empty(values.shape, np.complex64 if values.dtype.kind == "c" else np.float32)
    for rows in even_slices(len(values), min(len(values), _PIECES)):
        with np.errstate(over="ignore"):
            part = (values[rows] - model.full_rows(rows)) * outer([weights[0][rows], *weights[1:]])
        moduli = np.abs(part)
        errors[rows] = np.where(moduli < reach, part, 0) / np.fmax(moduli, 1)
    del values
    pairs = [_pairs(errors, mode) for mode in range(errors.ndim)]
    inflation = math.prod(own.inflation for own in pairs)
    return all(
        _are_chance(pairs[n].scores * math.sqrt(pairs[n].inflation / inflation), factor)
        for n, factor in model.times(weights).factors.items()
    )


def _pairs(errors: Array, mode: int) -> _Pairs:
    count = min(errors.shape[mode], _SLICES)
    errors = np.ascontiguousarray(errors[*[slice(None)] * mode, :count])
    squares = squared(errors)
    products, variances = (as_double(cross_gram(part, part, mode)) for part in (errors, squares))
    lags, energies = np.abs(np.arange(count)[:, None] - np.arange(count)), np.diag(products).real
    shared = (squared(products) - variances)[(lags > 0) & (lags <= _NEAR * count)].sum()
    far = (lags > _NEAR * count) & (variances > 0)
    scores = products / np.sqrt(np.where(far, variances, np.inf))
    return _Pairs(scores, 1 + max(shared, 0) / (np.sum(energies**2) + 1e-300))


def _are_chance(scores: Array, factor: Array) -> bool:
    """Apart from what lies in the factor's span, where the fit has removed some of the noise."""
    span, counted = orthonormal(factor[: len(scores)]), scores != 0
    for _ in range(_PROJECTIONS):  # more than one, as the pairs that are left out spoil each
        scores = scores - counted * (span @ (adjoint(span) @ scores @ span) @ adjoint(span))
    expected = max(counted.sum() - span.shape[1] ** 2, 0)
    return bool(squared(scores).sum() - expected < 2 * DEVIATIONS * math.sqrt(counted.sum() + 1))
