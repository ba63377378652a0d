"""The one pass over the slabs: form the model, clip its residual, and reduce that."""

import math
from functools import reduce
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import positions_in
from pasd.blocks.slabs import Slab
from pasd.linalg.pages import set_aside, stacked
from pasd.linalg.products import adjoint, as_double, is_wide, mode_product, multi_product
from pasd.linalg.sweeps import clip_sweep
from pasd.linalg.tall import scaled
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.descent.tangent import Model


class SliceSums(NamedTuple):
    """The sums of `clip_sweep` for each slice of one mode, in units of the clip."""

    energy: Array
    inside: Array
    counted: Array
    spread: Array


class Reduced(NamedTuple):
    """What is known of the clipped residual Ψ: each Ψ ×_{m≠n} B_mᴴ, and its sums by slice.

    A basis that is complete cannot turn, so beyond mode 0 it has no gradient.
    `values` and `residuals` are the data and T − L at the watched positions.
    """

    gradients: dict[int, Array]
    sums: list[SliceSums]
    values: Array
    residuals: Array


class Estimate(NamedTuple):
    """L = core ×_n factors[n], in the data's own units and precision."""

    core: Array
    factors: list[Array]

    @classmethod
    def of(cls, model: Model, scales: list[Array], dtype: np.dtype) -> "Estimate":
        pairs = zip(scales, model.factors, strict=True)
        factors = [scaled(d, u, dtype) for d, u in pairs]
        return cls(model.core.astype(dtype, copy=False), factors)

    def rows(self, slab: Slab) -> slice:
        """The slab's rows of mode 0, which may be several of the tensor's modes joined."""
        each = slab["data"][0].size // math.prod(len(factor) for factor in self.factors[1:])
        return slice(slab.rows.start * each, slab.rows.stop * each)

    def expand(self, slab: Slab, out: Array) -> Array:
        """Write the slab's part of L to `out`, and return that with the model's modes."""
        first, *middle, last = self.factors
        partial = multi_product(dict(enumerate([first[self.rows(slab)], *middle])), self.core)
        out = out.reshape(*partial.shape[:-1], len(last))
        return mode_product(last, partial, len(middle) + 1, out)


class Probe(NamedTuple):
    """An entry's residual is multiplied by `weights[n]` at each of its indices, then clipped.

    The residuals at the flat `watched` positions are reported.
    """

    estimate: Estimate
    bases: list[Array]
    weights: list[Array]
    reach: float
    watched: Array


def reduce_residual(problem: Problem, probe: Probe) -> Reduced:
    slabs, core = problem.slabs, math.prod(basis.shape[1] for basis in probe.bases)
    real = np.finfo(slabs.dtype).dtype
    probe = probe._replace(
        bases=[basis.astype(slabs.dtype, copy=False) for basis in probe.bases],
        weights=[weights.astype(real) for weights in probe.weights],
    )
    problem.make_room_for(core)
    gradients, (by_row, *sums), values, residuals = slabs.sum(_reduce, probe)
    problem.make_room_for(core)  # the pass and the update each need what the other has freed
    for n in gradients:
        if isinstance(gradients[n], list):
            gradients[n] = stacked(gradients[n])
            if n:
                gradients[n] = mode_product(adjoint(probe.bases[0]), gradients[n], 0)
    return Reduced(
        gradients,
        [SliceSums(*as_double(mode)) for mode in (np.concatenate(by_row, axis=1), *sums)],
        as_double(np.concatenate(values)),
        as_double(np.concatenate(residuals)),
    )


def _reduce(slab: Slab, probe: Probe) -> tuple[Any, ...]:
    """What belongs to mode 0 goes in a list, so that the slabs' rows are joined and not added."""
    data, rows = slab["data"], probe.estimate.rows(slab)
    fit = probe.estimate.expand(slab, slab.scratch.like(data, "Z0"))
    last, watched = fit.ndim - 1, positions_in(slab, probe.watched)
    values = data.ravel()[watched]
    residuals = values - fit.ravel()[watched]

    row_weights = reduce(np.multiply.outer, probe.weights[1:last], probe.weights[0][rows])
    matrix = -1, fit.shape[last]
    by_row, by_column = clip_sweep(
        data.reshape(matrix),
        fit.reshape(matrix),
        row_weights.ravel(),
        probe.weights[last],
        row_weights.dtype.type(probe.reach),
    )
    by_row = by_row.reshape(4, *row_weights.shape)
    sums = [by_row.sum(tuple(1 + m for m in range(last) if m != n)) for n in range(last)]

    return (
        _gradients(fit, probe.bases, rows),
        ([sums[0]], *sums[1:], by_column),
        [values],
        [residuals],
    )


def _gradients(clipped: Array, bases: list[Array], rows: slice) -> dict[int, Any]:
    """A wide first basis would make a slab's few rows into many, so it waits for them all."""
    matrices = dict(enumerate(map(adjoint, [bases[0][rows], *bases[1:]])))
    wanted = {n for n, basis in enumerate(bases) if n == 0 or basis.shape[1] < len(basis)}
    if waits := len(bases) > 2 and is_wide(bases[0]):
        del matrices[0]
        gradients = _all_but_one(clipped, matrices, wanted | {1})
        gradients[0] = mode_product(matrices[1], gradients[1], 1)
    else:
        gradients = _all_but_one(clipped, matrices, wanted)
    return {n: set_aside(gradients[n]) if waits or n == 0 else gradients[n] for n in sorted(wanted)}


def _all_but_one(tensor: Array, matrices: dict[int, Array], wanted: set[int]) -> dict[int, Array]:
    """For each wanted mode, the product with every matrix but its own. Halving shares the work."""
    if len(matrices) == 1:
        return dict.fromkeys(matrices, tensor)
    items = list(matrices.items())
    front, back = dict(items[: (len(items) + 1) // 2]), dict(items[(len(items) + 1) // 2 :])
    products: dict[int, Array] = {}
    for own, other in (front, back), (back, front):
        if wanted & own.keys():
            products |= _all_but_one(multi_product(other, tensor), own, wanted)
    return products
