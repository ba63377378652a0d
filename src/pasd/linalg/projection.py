"""Coordinates in a known subspace, for samples with gross errors and missing entries.

Each sample x is a robust regression on the rows of an orthonormal basis B:

    minimise over c   Σ_j ρ((x − c B)_j / s),   over the observed j,

by reweighted least squares, where s follows the sample's own median residual. Huber's ρ is convex
and so needs no start; Geman and McClure's then lets go of the errors; Tukey's gives them no weight
at all, and the good entries nearly equal ones. Until that last stage an entry of great leverage
counts for less, since an error there could outvote the rest. Samples share array operations and
nothing else.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasd._types import Array

_BATCH_ENTRIES = 2**19  # of the weighted copies of the basis, one for each sample of a batch
_RESOLUTION = 1e-13  # residuals below this share of the fit are rounding errors
_DAMPING = 1e-9  # keeps a direction that no entry sees where it is; steps damped so add no bias


class Stage(NamedTuple):
    """`weight` takes residuals in units of s. In one iteration s falls by at most `fall`, lest
    entries that any c fits, such as a zero background, pass for the only good ones. A sample is
    done once s has stopped falling and its fit moves by less than `tol` · s."""

    weight: Callable[[Array], Array]
    fall: float
    tol: float
    max_iter: int
    caps_leverage: bool = True


def _huber(u: Array) -> Array:
    return np.asarray(1 / np.maximum(2 * u, 1))


def _geman_mcclure(u: Array) -> Array:
    return 1 / (1 + (u / 1.5) ** 2) ** 2


def _tukey(u: Array) -> Array:
    # Seven median residuals are 4.7 Gaussian deviations, for 95% of the least-squares efficiency.
    return np.asarray((1 - np.minimum(u / 7, 1) ** 2) ** 2)


_STAGES = (
    Stage(_huber, fall=0.6, tol=0.1, max_iter=15),
    Stage(_geman_mcclure, fall=0.1, tol=0.05, max_iter=30),
    Stage(_tukey, fall=0.1, tol=1e-3, max_iter=30, caps_leverage=False),
)


def robust_coordinates(samples: Array, basis: Array) -> Array:
    """The c of each row of `samples`, in double precision. NaN marks a missing entry.

    Where the observed entries do not determine c, it is the shortest that fits them.
    """
    leverage = np.sum(basis**2, axis=0)
    seen = leverage > _RESOLUTION * leverage.max()  # the other entries say nothing about c
    basis = np.ascontiguousarray(basis[:, seen], float)
    # The lower limit keeps a faint background, which is mostly noise, from getting an equal vote.
    usual = max(np.median(leverage[seen]), 0.02 * np.mean(leverage[seen]))
    caps = np.minimum(np.sqrt(usual / leverage[seen]), 1)
    size = max(_BATCH_ENTRIES // basis.size, 1)
    batches = (samples[start : start + size, seen] for start in range(0, len(samples), size))
    with np.errstate(over="ignore"):  # a residual of infinitely many s just has no weight
        return np.concatenate([_regress(batch, basis, caps) for batch in batches])


def _regress(samples: Array, basis: Array, caps: Array) -> Array:
    observed = ~np.isnan(samples)
    values = np.where(observed, samples, 0).astype(float, order="C")
    coordinates, fits = np.zeros((len(values), len(basis))), np.zeros_like(values)
    scales = _median(np.abs(values), values != 0, spent=0)
    for stage in _STAGES:
        active = np.flatnonzero(scales)
        trust = observed * (caps if stage.caps_leverage else 1.0)
        for _ in range(stage.max_iter):
            if not len(active):
                break
            residuals, known = values[active] - fits[active], observed[active]
            distances = np.abs(residuals)
            floor = np.maximum(_RESOLUTION * np.abs(fits[active]).max(1), np.finfo(float).tiny)
            wanted = np.maximum(_median(distances, known, spent=len(basis)), floor)
            scales[active] = scale = np.maximum(wanted, stage.fall * scales[active])

            weights = trust[active] * stage.weight(distances / scale[:, None])
            step = _weighted_fit(residuals, weights, basis)
            move = (step[:, None] @ basis)[:, 0]
            coordinates[active] += step
            fits[active] += move
            active = active[(scale > wanted) | (np.abs(move).max(1) > stage.tol * scale + floor)]
    return coordinates


def _median(distances: Array, known: Array, spent: int) -> Array:
    """Of each row's known entries, less the `spent` smallest, which any fit can make zero."""
    counts = known.sum(1)
    ordered = np.sort(np.where(known, distances, np.inf), axis=1)
    middle = np.minimum((counts + spent - 1) // 2, counts - 1)
    return np.where(counts > 0, ordered[np.arange(len(ordered)), middle], 0)


def _weighted_fit(targets: Array, weights: Array, basis: Array) -> Array:
    normal = (weights[:, None] * basis) @ basis.T
    trace = np.trace(normal, axis1=1, axis2=2)
    normal += np.where(trace > 0, _DAMPING * trace, 1)[:, None, None] * np.eye(len(basis))
    solution: Array = np.linalg.solve(normal, basis @ (weights * targets)[:, :, None])
    return solution[:, :, 0]
