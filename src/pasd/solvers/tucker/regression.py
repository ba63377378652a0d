"""The M step for one block of L: weighted least squares, under a prior that its own rows suggest.

In the whitened tensor each column of a block has a Gaussian prior, with the column's mean and
variance. It leaves alone what the data determines, and keeps the rest from growing into the gaps.

Small Hessians are formed and inverted. For large ones, conjugate gradients start from the step that
takes them to be diagonal, and so stop at once where that is valid.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.pages import stacked
from pasd.linalg.products import as_double, squared
from pasd.linalg.weighting import weigh_residual
from pasd.solvers.tucker.blocks import Block, Factor
from pasd.solvers.tucker.model import Tucker

_EXACT_WORK = 200  # products for each entry, up to which Hessians are formed and inverted
_MOST_STEPS, _REDUCTION = 5, 0.2  # of conjugate gradients, and of their squared residual


class Posterior(NamedTuple):
    """Each row's covariance, and the nats that it takes to state the block.

    A large block has only each entry's variance given the rest, which suits the observed entries
    of L. Its `marginals`, if they are known, suit the gaps.
    """

    block: Block
    covariances: Array
    length: float
    marginals: Array | None = None

    def in_gaps(self) -> "Posterior":
        return self if self.marginals is None else self._replace(covariances=self.marginals)


def forms_hessians(slabs: Slabs, model: Tucker, block: Block, budget: int = 0) -> bool:
    """A factor's are formed at any rank if `budget` products in all are enough."""
    (count, width), entries = block.shape(model), math.prod(slabs.shape)
    forming = min(width, max(model.ranks.values())) ** 2
    allowed = max(_EXACT_WORK * entries, budget if isinstance(block, Factor) else 0)
    return forming * entries + count * width**3 <= allowed and 64 * count * width**2 < slabs.room


def regress(
    slabs: Slabs, model: Tucker, block: Block, scales: list[Array], budget: int = 0
) -> tuple[Tucker, Posterior]:
    """`budget` is that of `forms_hessians`."""
    rows, units = block.rows(model), block.units(model, scales)[:, None]
    (count, width), exact = rows.shape, forms_hessians(slabs, model, block, budget)
    low = model.astype(slabs.dtype)
    gradient, hessians = (
        as_double(joined(part))
        for part in slabs.sum(_normal_equations, low, None if exact else low.squared(), block)
    )
    diagonal = np.einsum("ijj->ij", hessians).real.copy() if exact else hessians

    means, precision = prior(rows, units, diagonal)
    gradient -= precision * (rows - means)
    del means  # a core can be a good part of the tensor, so each array of its size counts

    if exact:
        covariances = inverses(hessians, precision, slabs.dtype)
        rows = rows + (covariances @ gradient[:, :, None])[:, :, 0]
    else:

        def curved(direction: Array) -> Array:
            moved = block.with_rows(low, direction.astype(slabs.dtype, copy=False))
            product = as_double(joined(slabs.sum(_hessian_product, moved, block)))
            product += precision * direction
            return product

        covariances = 1 / (diagonal + precision)
        rows = rows + _conjugate_gradients(curved, covariances, gradient)

    del gradient

    costs = stating_costs(rows, units, diagonal)
    if isinstance(block, Factor):  # column r is orthogonal to those before it
        costs *= 1 - np.arange(1, width + 1) / count
    # Moves within a factor's own span are the core's.
    covariances *= 1 - width / count if isinstance(block, Factor) else 1
    low_covariances = covariances.astype(slabs.dtype if exact else np.finfo(slabs.dtype).dtype)
    return block.with_rows(model, rows), Posterior(block, low_covariances, float(costs.sum()))


def inverses(hessians: Array, precision: Array, dtype: np.dtype) -> Array:
    """The rows' covariances. Overwrites `hessians`, whose sums were rounded to `dtype`."""
    diagonal = np.einsum("ijj->ij", hessians)
    diagonal += precision + 16 * np.finfo(dtype).eps * diagonal.real
    return np.linalg.inv(hessians)


def prior(rows: Array, units: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each entry's mean and precision, given the `diagonal` of each row's Hessian."""
    return in_units(*white_prior(rows, units, diagonal), units)


def in_units(centre: Array, variance: Array, units: Array) -> tuple[Array, Array]:
    """The means and precisions of the rows that have these units, from the `white_prior`."""
    return centre * units, 1 / (variance.real * units**2)


def white_prior(rows: Array, units: Array, diagonal: Array) -> tuple[Array, Array]:
    """Each column's mean and variance. A typical row's uncertainty keeps this from collapsing."""
    white = rows / units
    centre = white.mean(0) * (len(rows) > 1)
    return centre, np.mean(squared(white - centre), 0) + 1 / _typical(diagonal, units)


def stating_costs(rows: Array, units: Array, diagonal: Array) -> Array:
    """The nats that it takes to state each column and its mean, by Laplace's approximation."""
    means, precision = prior(rows, units, diagonal)
    costs = np.sum(precision * squared(rows - means) + np.log1p(diagonal / precision), 0)
    costs += np.log1p(len(rows) * squared(means[0] / units[0]) * _typical(diagonal, units))
    return np.asarray(costs if rows.dtype.kind == "c" else costs / 2)


def _typical(diagonal: Array, units: Array) -> Array:
    return np.asarray(np.maximum(np.mean(diagonal * units**2, 0), 1e-30))


def weighted_residual(slab: Slab, part: Tucker) -> Array:
    """Of the slab's own `part` of the model, in a scratch array."""
    pull = part.full(slab.scratch.like(slab["data"], "Z0"))
    weigh_residual(slab["data"].ravel(), pull.ravel(), slab["weights"].ravel())
    return pull


def fit_variance(slab: Slab, model: Tucker, posteriors: list[Posterior]) -> Array:
    """The posterior variance of each entry of L, with the blocks taken to be independent."""
    data = slab["data"]
    total = slab.scratch.like(data, "doubt", data.real.dtype)
    total[...] = 0
    for block, covariances, *_ in posteriors:
        each, out = block.rows_per_slice(model), slab.scratch.like(data, "Z0", covariances.dtype)
        own = covariances[slab.rows.start * each : slab.rows.stop * each] if each else covariances
        if own.ndim == 3:
            total += block.variances(block.on(model, slab.rows), own, out).real
        else:
            total += block.rough_variances(model.rows(slab.rows), own, out)
    return total


def joined(part: Any) -> Array:
    """What `slabs.sum` gives for a list is the slabs' rows, and for an array their sum."""
    return stacked(part) if isinstance(part, list) else part


def _normal_equations(
    slab: Slab, model: Tucker, squares: Tucker | None, block: Block
) -> tuple[Any, ...]:
    """With the `squares` of the model's numbers, only the Hessians' diagonals, roughly."""
    part, weights = block.on(model, slab.rows), slab["weights"]
    pull = weighted_residual(slab, part)
    if squares is None:
        results = block.pull(part, pull), block.hessians(part, weights)
    else:
        results = block.pull(part, pull), block.pull(block.on(squares, slab.rows), weights)
    return tuple([result] if block.rows_per_slice(model) else result for result in results)


def _hessian_product(slab: Slab, moved: Tucker, block: Block) -> Any:
    part = block.on(moved, slab.rows)
    change = part.full(slab.scratch.like(slab["data"], "Z0"))
    change *= slab["weights"]
    product = block.pull(part, change)
    return [product] if block.rows_per_slice(moved) else product


def _conjugate_gradients(
    curved: Callable[[Array], Array], preconditioner: Array, gradient: Array
) -> Array:
    """Solves one system for each row. Overwrites `gradient`."""

    def dot(a: Array, b: Array) -> Array:
        return np.asarray(np.vecdot(a, b).real[:, None] + 1e-300)

    step, residual, direction = 0 * gradient, gradient, preconditioner * gradient
    size = first = dot(residual, direction)
    for _ in range(_MOST_STEPS):
        product = curved(direction)
        length = size / np.abs(dot(direction, product))
        step += length * direction
        residual -= np.multiply(length, product, out=product)
        del product
        size, before = dot(residual, preconditioner * residual), size
        if size.sum() < _REDUCTION * first.sum():
            break
        direction *= size / before
        direction += preconditioner * residual
    return step
