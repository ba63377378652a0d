"""Whether a residual is only noise, or may still hold structure that looks like it.

Many directions of equal strength show in no single singular value. But they make the slices along
some mode correlated, and the sum of the squared correlations shows that (Schott 2005). Noise may be
correlated too, but only between slices that lie near each other, so those pairs are left out.
"""

import math
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import subtensors
from pasd.linalg.products import adjoint, as_double, cross_gram, outer, squared
from pasd.linalg.sharing import even_slices
from pasd.linalg.spectral import orthonormal
from pasd.robust.sampling import sample_slices
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tuning import (
    BYTES_PER_PARAMETER,
    CHANCE,
    NEAR_SLICES,
    REJECTION_CLIPS,
    WHITENESS_ENTRIES,
    WHITENESS_SLICES,
)


class _Pairs(NamedTuple):
    """Of the slices along one mode. `scores` are the inner products of those that are far apart,
    in deviations, if the entries of a slice are independent. `inflation` is the factor by which
    the correlations of near slices raise the variance of any other mode's scores."""

    scores: Array
    inflation: float


def is_white(problem: Problem, model: Tucker, weights: list[Array]) -> bool:
    """Return whether the residual, weighted and clipped as by the descent, is only noise."""
    slabs = problem.slabs
    entries = min(WHITENESS_ENTRIES, slabs.room / BYTES_PER_PARAMETER)
    chosen = sample_slices(slabs.shape, entries, problem.settings.seed)
    weights = list(map(np.take, weights, chosen))
    (values,), model = subtensors(slabs, [chosen]), model.subtensor(chosen)
    errors = np.empty(values.shape, np.complex64 if values.dtype.kind == "c" else np.float32)
    for rows in even_slices(len(values), min(len(values), 16)):  # to keep the temporaries small
        with np.errstate(over="ignore"):
            part = (values[rows] - model.full_rows(rows)) * outer([weights[0][rows], *weights[1:]])
        moduli = np.abs(part)
        errors[rows] = np.where(moduli < REJECTION_CLIPS, part, 0) / np.fmax(moduli, 1)
    del values
    pairs = [_pairs(errors, mode) for mode in range(errors.ndim)]
    inflation = math.prod(own.inflation for own in pairs)
    return all(
        _are_chance(pairs[n].scores * math.sqrt(pairs[n].inflation / inflation), factor)
        for n, factor in model.scaled(weights).factors.items()
    )


def _pairs(errors: Array, mode: int) -> _Pairs:
    count = min(errors.shape[mode], WHITENESS_SLICES)
    errors = np.ascontiguousarray(errors[*[slice(None)] * mode, :count])
    squares = squared(errors)
    products, variances = (as_double(cross_gram(part, part, mode)) for part in (errors, squares))
    lags, energies = np.abs(np.arange(count)[:, None] - np.arange(count)), np.diag(products).real
    shared = (squared(products) - variances)[(lags > 0) & (lags <= NEAR_SLICES * count)].sum()
    far = (lags > NEAR_SLICES * count) & (variances > 0)
    scores = products / np.sqrt(np.where(far, variances, np.inf))
    return _Pairs(scores, 1 + max(shared, 0) / (np.sum(energies**2) + 1e-300))


def _are_chance(scores: Array, factor: Array) -> bool:
    """Return whether the scores are as small as by chance, outside the factor's span."""
    span, counted = orthonormal(factor[: len(scores)]), scores != 0
    for _ in range(3):  # more than one, as the pairs that are left out spoil each
        scores = scores - counted * (span @ (adjoint(span) @ scores @ span) @ adjoint(span))
    expected = max(counted.sum() - span.shape[1] ** 2, 0)
    return bool(squared(scores).sum() - expected < 2 * CHANCE * math.sqrt(counted.sum() + 1))
