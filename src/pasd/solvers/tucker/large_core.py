"""The M step for a core that is a good part of the tensor, so that each copy of it counts.

It keeps the data's precision, and is worked on in double precision a few columns at a time.
"""

import math
from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.pages import transient
from pasd.linalg.products import as_double, squared
from pasd.linalg.weighting import weighted_energy
from pasd.solvers.tucker.blocks import Core
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.projection import projected
from pasd.solvers.tucker.regression import (
    Posterior,
    in_units,
    inverses,
    joined,
    prior,
    stating_costs,
    weighted_residual,
    white_prior,
)

_CACHED = 2**14  # entries of the core that are worked on at once
_BATCH = 1 / 64  # of the tensor's size: the Hessians that are formed at once


def step_core(slabs: Slabs, model: Tucker, scales: list[Array]) -> tuple[Tucker, Posterior]:
    """The first step of `regression`'s conjugate gradients; later sweeps do the rest.

    Its length needs the curvature along one direction only, and that is a number.
    """
    block, low = Core(), model.astype(slabs.dtype)
    rows, units = block.rows(low), block.units(low, scales)[:, None]
    step, diagonal = _pull_and_diagonal(slabs, low)

    slope = curvature = 0.0
    for part in _column_blocks(rows):
        own, hessians = as_double(rows[part]), as_double(diagonal[part])
        means, precision = prior(own, units, hessians)
        gradient = step[part] - precision * (own - means)
        step[part] = direction = gradient / (hessians + precision)
        slope += np.vdot(direction, gradient).real
        curvature += np.sum(precision * squared(direction))
    curvature += slabs.sum(_curvature, block.with_rows(low, step))
    step *= float(slope / (curvature + 1e-300))
    moved = np.add(rows, step, out=step)
    posterior = _posterior(rows, moved, units, diagonal)
    return block.with_rows(model, moved), posterior


def solve_core(
    slabs: Slabs, model: Tucker, scales: list[Array], gaps: bool
) -> tuple[Tucker, Posterior]:
    """The exact step for many short rows, whose Hessians together could outgrow the tensor.

    A batch takes the slices of the first free mode at a stride, so that all slabs share its work.
    The marginal variances are kept only if there are `gaps`.
    """
    block, low = Core(), model.astype(slabs.dtype)
    rows, units = block.rows(low), block.units(low, scales)[:, None]
    moved, diagonal = _pull_and_diagonal(slabs, low)
    priors = [white_prior(as_double(rows[k]), units, diagonal[k]) for k in _column_blocks(rows)]
    centre, variance = np.concatenate(priors, axis=1)

    marginals = transient(rows.shape, diagonal.dtype) if gaps else None
    slices = np.arange(len(rows)).reshape(model.shape[model.free[0]], -1)
    most = max(_BATCH * math.prod(slabs.shape), _CACHED)
    batches = min(math.ceil(rows.size * rows.shape[1] / most), len(slices))
    factors_only = low._replace(core=low.core.take([], low.free[0]))
    for first in range(batches):
        batch = slices[first::batches].ravel()
        hessians = as_double(joined(slabs.sum(_hessians, factors_only, first, batches)))
        means, precision = in_units(centre, variance, units[batch])
        gradient = moved[batch] - precision * (rows[batch] - means)
        covariances = inverses(hessians, precision, slabs.dtype)
        moved[batch] = rows[batch] + (covariances @ gradient[:, :, None])[:, :, 0]
        if marginals is not None:
            marginals[batch] = np.einsum("ijj->ij", covariances).real
    posterior = _posterior(rows, moved, units, diagonal)._replace(marginals=marginals)
    return block.with_rows(model, moved), posterior


def _pull_and_diagonal(slabs: Slabs, model: Tucker) -> tuple[Array, Array]:
    """For each row, the data's part of the gradient and of the Hessian's diagonal."""

    def pulled(tensor: Callable[[Slab], Array], bases: dict[int, Array]) -> Array:
        return Core().rows(model._replace(core=projected(slabs, tensor, bases)))

    pull = pulled(partial(_residual, model=model), model.factors)
    return pull, pulled(itemgetter("weights"), {n: squared(u) for n, u in model.factors.items()})


def _posterior(rows: Array, moved: Array, units: Array, diagonal: Array) -> Posterior:
    """Overwrites `diagonal`."""
    length = 0.0
    for part in _column_blocks(rows):
        hessians = as_double(diagonal[part])
        length += stating_costs(as_double(moved[part]), units, hessians).sum()
        diagonal[part] = 1 / (hessians + prior(as_double(rows[part]), units, hessians)[1])
    return Posterior(Core(), diagonal, float(length))


def _column_blocks(rows: Array) -> Iterator[tuple[slice, slice]]:
    width = max(_CACHED // len(rows), 1)
    return (np.s_[:, start : start + width] for start in range(0, rows.shape[1], width))


def _residual(slab: Slab, model: Tucker) -> Array:
    return weighted_residual(slab, model.rows(slab.rows))


def _curvature(slab: Slab, direction: Tucker) -> float:
    weights = slab["weights"]
    change = direction.rows(slab.rows).full(slab.scratch.like(weights, "Z0", direction.core.dtype))
    return weighted_energy(change.ravel(), weights.ravel())


def _hessians(slab: Slab, model: Tucker, first: int, stride: int) -> Any:
    weights, mode = slab["weights"], model.free[0]
    start = first if mode else (first - slab.rows.start) % stride
    weights = np.ascontiguousarray(weights[(slice(None),) * mode + (slice(start, None, stride),)])
    if not weights.size:
        return []
    hessians = Core().hessians(model.rows(slab.rows), weights)
    return hessians if mode else [hessians]
