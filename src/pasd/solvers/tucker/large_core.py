"""The M step for a core that is a good part of the tensor, so that each copy of it counts.

It is the first step of `regression`'s conjugate gradients, and later sweeps do the rest. Its length
needs the curvature along one direction only, and that is a number.
"""

from collections.abc import Callable, Iterator
from functools import partial
from operator import itemgetter

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import squared, widened
from pasd.linalg.weighting import weighted_energy
from pasd.solvers.tucker.blocks import Core
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.projection import projected
from pasd.solvers.tucker.regression import (
    Posterior,
    prior,
    stating_costs,
    weighted_residual,
)

_CACHED = 2**14  # entries of the core that are worked on at once, in double precision


def step_core(slabs: Slabs, model: Tucker, scales: list[Array]) -> tuple[Tucker, Posterior]:
    """The core keeps the data's precision."""
    block, low = Core(), model.astype(slabs.dtype)
    rows, units = block.rows(low), block.units(low, scales)[:, None]
    squares = {n: squared(u) for n, u in low.factors.items()}

    def pulled(tensor: Callable[[Slab], Array], bases: dict[int, Array]) -> Array:
        return block.rows(low._replace(core=projected(slabs, tensor, bases)))

    step = pulled(partial(_residual, model=low), low.factors)
    diagonal = pulled(itemgetter("weights"), squares)

    slope = curvature = 0.0
    for part in _column_blocks(rows):
        own, hessians = widened(rows[part]), widened(diagonal[part])
        means, precision = prior(own, units, hessians)
        gradient = step[part] - precision * (own - means)
        step[part] = direction = gradient / (hessians + precision)
        slope += np.vdot(direction, gradient).real
        curvature += np.sum(precision * squared(direction))
    curvature += slabs.sum(_curvature, block.with_rows(low, step))
    step *= float(slope / (curvature + 1e-300))
    moved = np.add(rows, step, out=step)

    length, covariances = 0.0, diagonal
    for part in _column_blocks(rows):
        hessians = widened(diagonal[part])
        length += stating_costs(widened(moved[part]), units, hessians).sum()
        covariances[part] = 1 / (hessians + prior(widened(rows[part]), units, hessians)[1])
    return block.with_rows(model, moved), Posterior(block, covariances, float(length))


def _column_blocks(rows: Array) -> Iterator[tuple[slice, slice]]:
    width = max(_CACHED // len(rows), 1)
    return (np.s_[:, start : start + width] for start in range(0, rows.shape[1], width))


def _residual(slab: Slab, model: Tucker) -> Array:
    return weighted_residual(slab, model.rows(slab.rows))


def _curvature(slab: Slab, direction: Tucker) -> float:
    change = direction.rows(slab.rows).full(slab.scratch.like(slab["data"], "Z0"))
    return weighted_energy(change.ravel(), slab["weights"].ravel())
