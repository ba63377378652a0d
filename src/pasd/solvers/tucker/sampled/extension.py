"""Whole factors from the model of a sub-tensor, as in a CUR decomposition.

A few fibres along a mode meet every slice of it. The sub-tensor's model gives their basis, so each
row of the factor is a small robust regression.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, as_double, unfold
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, Tucker
from pasd.solvers.tucker.subtensors import drawn_slices, gathered

_REDUNDANCY = 30, 200  # good entries for each unknown of a row, and for the row
_MOST_SHARE = 1 / 8  # of the tensor: more fibres than this save nothing
_WIDTH = 4.0  # of the weights, in median errors of the good entries
_MOST_STEPS, _STILL, _RIDGE = 30, 0.9, 1e-6


def extended(problem: Problem, small: Tucker, chosen: list[Array], good: float) -> Tucker | None:
    """`small` models the `chosen` slices, and explains the share `good` of their entries."""
    slabs, subsets, crosses = problem.slabs, {}, []
    for n, rank in small.ranks.items():
        if small.shape[n] < slabs.shape[n]:
            others = (*small.shape[:n], 1, *small.shape[n + 1 :])
            count = (_REDUNDANCY[0] * rank + _REDUNDANCY[1]) / good
            subsets[n] = drawn_slices(others, count, problem.settings.seed)
            crosses.append(list(map(np.take, chosen, subsets[n])))
            crosses[-1][n] = np.arange(slabs.shape[n])
    entries = sum(math.prod(map(len, cross)) for cross in crosses)
    if entries > min(_MOST_SHARE * problem.entries, slabs.room / BYTES_PER_PARAMETER):
        return None
    factors = {
        n: _robust_rows(unfold(small.at(subset).without(n), n), as_double(unfold(values, n)), good)
        for (n, subset), values in zip(subsets.items(), gathered(slabs, crosses), strict=True)
    }
    return Tucker(small.core, small.factors | factors)


def _robust_rows(basis: Array, values: Array, good: float) -> Array:
    """The X for which X @ basis fits `values`, by Geman and McClure's estimate.

    Each row's scale follows its errors, and so falls to zero if the fit can be exact.
    """
    span, triangle = np.linalg.qr(adjoint(basis))
    rank = len(basis)
    pairs = (span.conj()[:, None] * span[:, :, None]).reshape(len(span), -1)
    missing, middle = np.isnan(values), int(good * values.shape[1] / 2)
    values, absent = np.where(missing, 0, values), np.where(missing, np.inf, 0)
    rows, scales = np.zeros((len(values), rank), values.dtype), np.full(1, np.inf)
    for _ in range(_MOST_STEPS):
        errors = values - rows @ adjoint(span)
        moduli = np.abs(errors) + absent
        scales, before = np.partition(moduli, middle)[:, middle, None].clip(1e-100, 1e100), scales
        if np.all(scales > _STILL * before):
            break
        with np.errstate(over="ignore"):
            weights = 1 / (1 + (moduli / (_WIDTH * scales)) ** 2) ** 2
        hessians = (weights @ pairs).reshape(-1, rank, rank) + _RIDGE * np.eye(rank)
        rows += np.linalg.solve(hessians, ((weights * errors) @ span)[..., None])[..., 0]
    return np.asarray(rows @ np.linalg.pinv(adjoint(triangle)))
