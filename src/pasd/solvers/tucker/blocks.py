"""L is linear in each block of a Tucker model: in any one factor, and in the core.

A block is a matrix whose rows are separate regressions. With B the basis of a row and w the weights
of its entries, its Hessian is Σ_j w_j conj(b_j) b_jᵀ: one product of the weights with the pairs of
the basis gives those of all rows. Its adjoint turns the rows' covariances into variances of L.
"""

import math
from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import (
    adjoint,
    cross_gram,
    fibres,
    mode_product,
    multi_product,
    outer,
    squared,
)
from pasd.solvers.tucker.tensor import Tucker

_PAIRS = 2**17  # entries formed at once, so that they stay in cache


class Factor(NamedTuple):
    """A row for each slice along the mode."""

    mode: int

    def shape(self, model: Tucker) -> tuple[int, ...]:
        return self.rows(model).shape

    def rows(self, model: Tucker) -> Array:
        return model.factors[self.mode]

    def with_rows(self, model: Tucker, rows: Array) -> Tucker:
        return Tucker(model.core, model.factors | {self.mode: rows})

    def units(self, model: Tucker, scales: list[Array]) -> Array:
        """Return what each row is divided by when the tensor is whitened."""
        return scales[self.mode]

    def rows_per_slice(self, model: Tucker) -> int:
        """Return the rows for each slice along mode 0; 0 if every row reaches all slices."""
        return int(self.mode == 0)

    def on(self, model: Tucker, rows: slice) -> Tucker:
        """Return the model of a slab, whose few rows of mode 0 are multiplied into the core."""
        part = model.rows(rows)
        if self.mode == 0 or 0 not in part.factors:
            return part
        others = {n: u for n, u in part.factors.items() if n}
        return Tucker(mode_product(part.factors[0], part.core, 0), others)

    def adjoint(self, model: Tucker, tensor: Array) -> Array:
        """Apply the adjoint of the linear map from the rows to L."""
        others = {n: adjoint(u) for n, u in model.factors.items() if n != self.mode}
        return cross_gram(multi_product(others, tensor), model.core, self.mode)

    def hessians(self, model: Tucker, weights: Array) -> Array:
        """Return each row's Hessian under these weights."""
        along, rank = fibres(weights, self.mode), model.core.shape[self.mode]
        total = sum(cross_gram(along[..., part], pairs, 1) for part, pairs in self._pairs(model))
        return np.reshape(total, (-1, rank, rank)).conj()

    def variances(self, model: Tucker, covariances: Array, out: Array) -> Array:
        """Return the variance of each entry of L, given each row's covariance."""
        flat = covariances.reshape(len(covariances), -1).conj()
        for part, pairs in self._pairs(model):
            mode_product(flat, pairs, 1, fibres(out, self.mode)[..., part])
        return out

    def diagonal_variances(self, model: Tucker, diagonals: Array, out: Array) -> Array:
        """As `variances`, roughly, from the covariances' diagonals."""
        squares = {n: squared(u) for n, u in model.factors.items()} | {self.mode: diagonals}
        if 0 not in squares or len(squares) == 1:
            return Tucker(squared(model.core), squares).full(out)
        core = _times_squares(squares.pop(0), model.core)
        return Tucker(core, squares).full(out)

    def _pairs(self, model: Tucker) -> Iterator[tuple[slice, Array]]:
        """Yield the outer products of the basis with itself, for some fibres at a time."""
        basis = fibres(model.product_except(self.mode), self.mode)
        width = max(_PAIRS // (len(basis) * basis.shape[1] ** 2), 64)
        for start in range(0, basis.shape[2], width):
            part = slice(start, start + width)
            yield part, _pairs(basis[..., part])


class Core(NamedTuple):
    """A row for each index of the free modes, on the Kronecker product of the factors.

    Its methods are those of `Factor`.
    """

    def shape(self, model: Tucker) -> tuple[int, ...]:
        return math.prod(model.core.shape[n] for n in model.free), math.prod(model.ranks.values())

    def rows(self, model: Tucker) -> Array:
        return _as_rows(model.core, model)

    def with_rows(self, model: Tucker, rows: Array) -> Tucker:
        return Tucker(_from_rows(rows, model, model.core.shape), model.factors)

    def units(self, model: Tucker, scales: list[Array]) -> Array:
        return outer([np.ones(1), *(scales[n] for n in model.free)]).ravel()

    def rows_per_slice(self, model: Tucker) -> int:
        return math.prod(model.core.shape[n] for n in model.free[1:]) * (0 in model.free)

    def on(self, model: Tucker, rows: slice) -> Tucker:
        return model.rows(rows)

    def adjoint(self, model: Tucker, tensor: Array) -> Array:
        adjoints = {n: adjoint(u) for n, u in model.factors.items()}
        return _as_rows(multi_product(adjoints, tensor), model)

    def hessians(self, model: Tucker, weights: Array) -> Array:
        pairs = {n: _pairs(u.T) for n, u in model.factors.items()}
        ranks = list(model.ranks.values())
        paired = _as_rows(multi_product(pairs, weights), model).reshape(-1, *np.repeat(ranks, 2))
        axes = range(1, paired.ndim)
        return paired.transpose(0, *axes[::2], *axes[1::2]).reshape(-1, *[math.prod(ranks)] * 2)

    def variances(self, model: Tucker, covariances: Array, out: Array) -> Array:
        pairs = {n: _pairs(u.T).T for n, u in model.factors.items()}
        ranks = list(model.ranks.values())
        axes = np.arange(1, 2 * len(ranks) + 1).reshape(2, -1).T.ravel()
        paired = covariances.conj().reshape(-1, *ranks, *ranks).transpose(0, *axes)
        shape = [side ** (1 + (n in pairs)) for n, side in enumerate(model.core.shape)]
        return Tucker(_from_rows(paired, model, shape), pairs).full(out)

    def diagonal_variances(self, model: Tucker, diagonals: Array, out: Array) -> Array:
        squares = Tucker(model.core, {n: squared(u) for n, u in model.factors.items()})
        return self.with_rows(squares, diagonals).full(out)


Block = Factor | Core


def blocks_of(model: Tucker) -> list[Block]:
    """Return the blocks in the order of a sweep."""
    return [Core(), *map(Factor, model.factors)]


def _as_rows(core: Array, model: Tucker) -> Array:
    moved = core.transpose(*model.free, *model.ranks)
    return moved.reshape(math.prod(moved.shape[: len(model.free)]), -1)


def _from_rows(rows: Array, model: Tucker, shape: Sequence[int]) -> Array:
    order = [*model.free, *model.ranks]
    return np.ascontiguousarray(
        rows.reshape([shape[n] for n in order]).transpose(np.argsort(order))
    )


def _times_squares(matrix: Array, core: Array) -> Array:
    """Multiply |core|² along mode 0, in parts, as the whole would be large beside a slab."""
    flat = core.reshape(len(core), -1)
    parts = np.array_split(flat, flat.size // _PAIRS + 1, axis=1)
    return np.hstack([matrix @ squared(part) for part in parts]).reshape(-1, *core.shape[1:])


def _pairs(vectors: Array) -> Array:
    """Return conj(vectors[a]) · vectors[b] for each pair (a, b) along the last axis but one."""
    products: Array = vectors.conj()[..., None, :] * vectors[..., None, :, :]
    return products.reshape(*vectors.shape[:-2], -1, vectors.shape[-1])
