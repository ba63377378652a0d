"""Coordinates in a known subspace, for samples with gross errors and missing entries.

Each sample x is regressed on the rows of an orthonormal basis B by an M-estimator:

    minimise over c   Σ_j ρ((x − c B)_j / s),   over the observed j.

It is solved by iteratively reweighted least squares (IRLS), where the scale s follows the sample's
median absolute residual. There are three stages. Huber's ρ is convex, and so needs no start. Geman
and McClure's redescends, so gross errors lose their influence. Tukey's biweight gives them no
weight at all, and the good entries nearly equal ones. The first two stages also downweight entries
of high leverage, where one error could determine the fit. Samples are solved in batches, but do not
affect each other.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasd._types import Array

_BATCH_ENTRIES = 2**19  # of the weighted copies of the basis, one for each sample of a batch
_RESOLUTION = 1e-13  # residuals below this share of the fit are rounding errors
_DAMPING = 1e-9  # holds unobserved directions still; it damps only steps, so it adds no bias


class Stage(NamedTuple):
    """A run of IRLS with one weight function, which takes absolute residuals in units of s.

    An iteration multiplies s by at least `least_ratio`, lest entries that any c fits, such as a
    zero background, pass for the only good ones. A sample has converged once that limit no longer
    binds and its fit moves by less than `tol` · s.
    """

    weight: Callable[[Array], Array]
    least_ratio: float
    tol: float
    max_iter: int
    uses_leverage: bool = True


def _huber(u: Array) -> Array:
    return np.asarray(1 / np.maximum(2 * u, 1))


def _geman_mcclure(u: Array) -> Array:
    return 1 / (1 + (u / 1.5) ** 2) ** 2


def _tukey(u: Array) -> Array:
    # Seven median residuals are 4.7 Gaussian deviations, for 95% of the least-squares efficiency.
    return np.asarray((1 - np.minimum(u / 7, 1) ** 2) ** 2)


_STAGES = (
    Stage(_huber, least_ratio=0.6, tol=0.1, max_iter=15),
    Stage(_geman_mcclure, least_ratio=0.1, tol=0.05, max_iter=30),
    Stage(_tukey, least_ratio=0.1, tol=1e-3, max_iter=30, uses_leverage=False),
)


def robust_coordinates(samples: Array, basis: Array) -> Array:
    """Return the c of each row of `samples`, in double precision. NaN marks a missing entry.

    Where the observed entries do not determine c, it is the solution of least norm.
    """
    leverage = np.sum(basis**2, axis=0)
    seen = leverage > _RESOLUTION * leverage.max()  # the other entries say nothing about c
    basis = np.ascontiguousarray(basis[:, seen], float)
    # The lower limit denies a faint background, which is mostly noise, as much weight as the rest.
    typical = max(np.median(leverage[seen]), 0.02 * np.mean(leverage[seen]))
    leverage_weights = np.minimum(np.sqrt(typical / leverage[seen]), 1)
    size = max(_BATCH_ENTRIES // basis.size, 1)
    batches = (samples[start : start + size, seen] for start in range(0, len(samples), size))
    with np.errstate(over="ignore"):  # a residual of infinitely many s just has no weight
        return np.concatenate([_regress(batch, basis, leverage_weights) for batch in batches])


def _regress(samples: Array, basis: Array, leverage_weights: Array) -> Array:
    observed = ~np.isnan(samples)
    values = np.where(observed, samples, 0).astype(float, order="C")
    coordinates, fits = np.zeros((len(values), len(basis))), np.zeros_like(values)
    scales = _row_medians(np.abs(values), values != 0, skipped=0)
    for stage in _STAGES:
        active = np.flatnonzero(scales)
        prior_weights = observed * (leverage_weights if stage.uses_leverage else 1.0)
        for _ in range(stage.max_iter):
            if not len(active):
                break
            residuals, known = values[active] - fits[active], observed[active]
            distances = np.abs(residuals)
            floor = np.maximum(_RESOLUTION * np.abs(fits[active]).max(1), np.finfo(float).tiny)
            estimate = np.maximum(_row_medians(distances, known, skipped=len(basis)), floor)
            scales[active] = scale = np.maximum(estimate, stage.least_ratio * scales[active])

            weights = prior_weights[active] * stage.weight(distances / scale[:, None])
            step = _weighted_fit(residuals, weights, basis)
            move = (step[:, None] @ basis)[:, 0]
            coordinates[active] += step
            fits[active] += move
            active = active[(scale > estimate) | (np.abs(move).max(1) > stage.tol * scale + floor)]
    return coordinates


def _row_medians(distances: Array, known: Array, skipped: int) -> Array:
    """Return the median of each row's known entries, without the `skipped` smallest.

    A fit of k parameters can make any k residuals zero, so those say nothing of the scale.
    """
    counts = known.sum(1)
    ordered = np.sort(np.where(known, distances, np.inf), axis=1)
    middle = np.minimum((counts + skipped - 1) // 2, counts - 1)
    return np.where(counts > 0, ordered[np.arange(len(ordered)), middle], 0)


def _weighted_fit(targets: Array, weights: Array, basis: Array) -> Array:
    """Solve the damped normal equations of weighted least squares, for each row of `targets`."""
    normal = (weights[:, None] * basis) @ basis.T
    trace = np.trace(normal, axis1=1, axis2=2)
    normal += np.where(trace > 0, _DAMPING * trace, 1)[:, None, None] * np.eye(len(basis))
    solution: Array = np.linalg.solve(normal, basis @ (weights * targets)[:, :, None])
    return solution[:, :, 0]
