"""Whole factors from the model of a sub-tensor, as in a CUR decomposition.

A few fibres along a mode meet every slice of it. The sub-tensor's model gives their basis, so each
row of the factor is a small robust regression.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import subtensors
from pasd.linalg.products import adjoint, as_double, unfold
from pasd.robust.sampling import sample_slices
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tuning import BYTES_PER_PARAMETER, FIBRES, WEIGHT_WIDTH


def extended(problem: Problem, small: Tucker, chosen: list[Array], good: float) -> Tucker | None:
    """Return the model of the whole; None if that would take too many fibres.

    `small` models the `chosen` slices, and explains the share `good` of their entries.
    """
    slabs, subsets, crosses = problem.slabs, {}, []
    for n, rank in small.ranks.items():
        if small.shape[n] < slabs.shape[n]:
            others = (*small.shape[:n], 1, *small.shape[n + 1 :])
            count = (FIBRES[0] * rank + FIBRES[1]) / good
            subsets[n] = sample_slices(others, count, problem.settings.seed)
            crosses.append(list(map(np.take, chosen, subsets[n])))
            crosses[-1][n] = np.arange(slabs.shape[n])
    entries = sum(math.prod(map(len, cross)) for cross in crosses)
    most = problem.settings.limits.most_fibres * problem.entries
    if entries > min(most, slabs.room / BYTES_PER_PARAMETER):
        return None
    factors = dict(small.factors)
    for (n, subset), values in zip(subsets.items(), subtensors(slabs, crosses), strict=True):
        basis = unfold(small.subtensor(subset).product_except(n), n)
        factors[n] = _robust_rows(basis, as_double(unfold(values, n)), good)
    return Tucker(small.core, factors)


def _robust_rows(basis: Array, values: Array, good: float) -> Array:
    """Return the X for which X @ basis fits `values`, by IRLS with Geman and McClure's weights.

    Each row's scale follows its errors, and so falls to zero if the fit can be exact.
    """
    span, triangle = np.linalg.qr(adjoint(basis))
    rank = len(basis)
    pairs = (span.conj()[:, None] * span[:, :, None]).reshape(len(span), -1)
    missing, middle = np.isnan(values), int(good * values.shape[1] / 2)
    values, absent = np.where(missing, 0, values), np.where(missing, np.inf, 0)
    rows, scales = np.zeros((len(values), rank), values.dtype), np.full(1, np.inf)
    for _ in range(30):
        errors = values - rows @ adjoint(span)
        moduli = np.abs(errors) + absent
        scales, before = np.partition(moduli, middle)[:, middle, None].clip(1e-100, 1e100), scales
        if np.all(scales > 0.9 * before):  # no row gains any more
            break
        with np.errstate(over="ignore"):
            weights = 1 / (1 + (moduli / (WEIGHT_WIDTH * scales)) ** 2) ** 2
        hessians = (weights @ pairs).reshape(-1, rank, rank) + 1e-6 * np.eye(rank)
        rows += np.linalg.solve(hessians, ((weights * errors) @ span)[..., None])[..., 0]
    return np.asarray(rows @ np.linalg.pinv(adjoint(triangle)))
