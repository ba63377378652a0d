"""The descent's one pass over the slabs: form L, clip its residual, and reduce that."""

import math
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import positions_in
from pasd.blocks.slabs import Slab
from pasd.linalg.pages import concatenate_freeing, moved_off_heap
from pasd.linalg.products import (
    adjoint,
    as_double,
    is_wide,
    mode_product,
    multi_product,
    outer,
    slice_sums,
)
from pasd.linalg.sweeps import clip_sweep
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.tensor import Tucker


class SliceSums(NamedTuple):
    """For each slice of one mode, in units of the clip: the energy of ψ, the count of the entries
    inside the clip, and the count and the energy of those among them whose data is not zero."""

    energy: Array
    inside: Array
    nonzero: Array
    spread: Array


class Residual(NamedTuple):
    """What is known of the clipped residual Ψ: each Ψ ×_{m≠n} B_mᴴ, and its sums by slice.

    A basis B_n that is complete cannot turn, so beyond mode 0 it has no gradient.
    `values` and `errors` are T and T − L at the problem's sampled positions.
    """

    gradients: dict[int, Array]
    sums: list[SliceSums]
    values: Array
    errors: Array


def clipped_residual(
    problem: Problem, model: Tucker, bases: list[Array], weights: list[Array], rejection: float
) -> Residual:
    """Make the pass. An error is multiplied by `weights[n]` at each of its indices, clipped at 1,
    and set to 0 beyond the `rejection` point. A mode of the model may join some of the data's."""
    slabs, real = problem.slabs, np.finfo(problem.slabs.dtype).dtype
    bases = [basis.astype(slabs.dtype, copy=False) for basis in bases]
    arguments = model, bases, [w.astype(real) for w in weights], real.type(rejection)
    gradients, (first, *others), values, errors = slabs.sum(_clip, *arguments, problem.positions)
    for n in gradients:
        if isinstance(gradients[n], list):
            gradients[n] = concatenate_freeing(gradients[n])
            if n:
                gradients[n] = mode_product(adjoint(bases[0]), gradients[n], 0)
    sums = [SliceSums(*as_double(mode)) for mode in (np.hstack(first), *others)]
    return Residual(gradients, sums, as_double(np.hstack(values)), as_double(np.hstack(errors)))


def _clip(
    slab: Slab, model: Tucker, bases: list[Array], weights: list[Array], rejection: Any, at: Array
) -> tuple[Any, ...]:
    """What belongs to mode 0 goes in a list, so that the slabs' rows are joined and not added."""
    data, sides = slab["data"], model.shape[1:]
    each = data[0].size // math.prod(sides)
    rows = slice(slab.rows.start * each, slab.rows.stop * each)
    fit = model.full_rows(rows, slab.scratch.like(data, "Z0").reshape(-1, *sides))
    at = positions_in(slab, at)
    values = data.ravel()[at]
    errors = values - fit.ravel()[at]

    row_weights = outer([weights[0][rows], *weights[1:-1]]).ravel()
    given, clipped = (array.reshape(-1, sides[-1]) for array in (data, fit))
    first, *others = slice_sums(
        *clip_sweep(given, clipped, row_weights, weights[-1], rejection), fit.shape
    )
    return _gradients(fit, bases, rows), ([first], *others), [values], [errors]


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
    return {
        n: moved_off_heap(gradients[n]) if waits or n == 0 else gradients[n] for n in sorted(wanted)
    }


def _all_but_one(tensor: Array, matrices: dict[int, Array], wanted: set[int]) -> dict[int, Array]:
    """Return, for each wanted mode, the product with every other matrix, by a dimension tree."""
    if len(matrices) == 1:
        return dict.fromkeys(matrices, tensor)
    items = list(matrices.items())
    front, back = dict(items[: (len(items) + 1) // 2]), dict(items[(len(items) + 1) // 2 :])
    products: dict[int, Array] = {}
    for own, other in (front, back), (back, front):
        if wanted & own.keys():
            products |= _all_but_one(multi_product(other, tensor), own, wanted)
    return products
