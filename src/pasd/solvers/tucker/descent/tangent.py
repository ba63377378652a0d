"""A Tucker model with spare directions, and its update. All of it is small and dense."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, cross_gram, mode_product, multi_product, widened
from pasd.linalg.spectral import graded_spectrum, orthonormal, scaled_qr
from pasd.solvers.tucker.model import parameters


@dataclass(frozen=True)
class Model:
    """L = core ×_n U_n, where U_n is the first `ranks[n]` columns of the orthonormal `bases[n]`.

    The other columns are spare: they look for what the model lacks.
    """

    core: Array
    bases: list[Array]

    @property
    def ranks(self) -> tuple[int, ...]:
        return self.core.shape

    @property
    def factors(self) -> list[Array]:
        return [basis[:, :rank] for basis, rank in zip(self.bases, self.ranks, strict=True)]

    @property
    def parameters(self) -> int:
        return parameters([len(basis) for basis in self.bases], self.ranks)

    def truncated(self, ranks: Sequence[int]) -> "Model":
        return Model(self.core[tuple(map(slice, ranks))].copy(), self.bases)

    def rescaled(self, scales: Sequence[Array]) -> "Model":
        """The model of L with each slice of each mode multiplied by its scale."""
        pairs = zip(scales, self.bases, strict=True)
        bases, triangles = zip(*(scaled_qr(d, b) for d, b in pairs), strict=True)
        turns = {
            n: triangles[n][:rank, :rank].astype(self.core.dtype)
            for n, rank in enumerate(self.ranks)
        }
        return Model(multi_product(turns, self.core), list(bases))

    def with_spares(self, widths: Sequence[int], rng: np.random.Generator) -> "Model":
        """Drop spare columns, or append random ones, to reach `widths` where that is possible."""
        sizes = [min(width, len(basis)) for width, basis in zip(widths, self.bases, strict=True)]
        core, bases = self.core, []
        for mode, (width, basis) in enumerate(zip(attainable(sizes), self.bases, strict=True)):
            if width > basis.shape[1]:
                fresh = rng.standard_normal((len(basis), width - basis.shape[1]))
                basis = np.hstack([basis, orthonormal(_outside(basis, _outside(basis, fresh)))])
            bases.append(basis[:, : max(width, self.ranks[mode])])
        return Model(core, bases)

    @classmethod
    def constant(cls, shape: Sequence[int], value: float, dtype: np.dtype) -> Self:
        rank = int(value != 0)
        core = np.full([rank] * len(shape), value * math.sqrt(math.prod(shape)), dtype)
        return cls(core, [np.full((size, rank), size**-0.5, dtype) for size in shape])


def attainable(ranks: Sequence[int]) -> list[int]:
    """No mode's rank can exceed the product of the others."""
    ranks = list(ranks)
    return [min(rank, math.prod(ranks[:n] + ranks[n + 1 :])) for n, rank in enumerate(ranks)]


def advanced(
    model: Model, gradients: dict[int, Array], step: float, slice_steps: Sequence[Array]
) -> tuple[Model, list[Array]]:
    """Move along a correction Ψ, known through gradients[n] = Ψ ×_{m≠n} B_mᴴ.

    The part of Ψ inside all the bases updates the core, and the part outside B_n alone turns B_n,
    with its own step for each slice. Their sum is brought back to the bases' widths by one step of
    subspace iteration. Returns that model, spare directions included and ordered by singular
    value, and the singular values of each mode. The core takes the gradients' precision.

    Each gradient is taken out of the dict, so that its memory is free once it has been used.
    """
    old, like = model.bases, gradients[0].dtype
    core = mode_product((step * adjoint(old[0])).astype(like), gradients[0], 0)
    core[tuple(map(slice, model.ranks))] += model.core

    new, moved = list(old), core
    turns: dict[int, Array] = {}
    for n in list(gradients):
        basis, steps, gradient = old[n], slice_steps[n], gradients.pop(n)
        if basis.shape[1] == len(basis):
            continue
        pull = _outside(basis, steps[:, None] * cross_gram(gradient, core, n))
        new[n] = orthonormal(basis @ cross_gram(core, core, n) + pull)
        # In Horner's way: the modes still to come turn this mode's term along with the sum.
        reach = adjoint(steps[:, None] * _outside(basis, new[n])).astype(like)
        gradient = mode_product(reach, gradient, n)
        gradient = multi_product(turns, gradient)
        turns[n] = (adjoint(new[n]) @ basis).astype(like)
        moved = mode_product(turns[n], moved, n)
        moved += gradient
    del core, gradient

    grams = (widened(cross_gram(moved, moved, n)) for n in range(len(new)))
    values, vectors = zip(*map(graded_spectrum, grams), strict=True)
    ordered = multi_product({n: adjoint(v).astype(like) for n, v in enumerate(vectors)}, moved)
    bases = [basis @ turn for basis, turn in zip(new, vectors, strict=True)]
    return Model(ordered, bases), list(values)


def _outside(basis: Array, columns: Array) -> Array:
    rest: Array = columns - basis @ (adjoint(basis) @ columns)
    return rest


def distance(first: Model, second: Model) -> float:
    """‖L₁ − L₂‖ to first order, without the cancellation of expanding the square."""
    pairs = list(zip(first.factors, second.factors, strict=True))
    turns = {n: adjoint(theirs) @ ours for n, (ours, theirs) in enumerate(pairs)}
    like = first.core.dtype
    inside = multi_product({n: turn.astype(like) for n, turn in turns.items()}, first.core)
    norms = [np.linalg.norm(inside - second.core)]
    for n, (ours, theirs) in enumerate(pairs):
        triangle = np.linalg.qr(ours - theirs @ turns[n], mode="r")
        norms.append(np.linalg.norm(mode_product(np.asarray(triangle, like), first.core, n)))
    return math.hypot(*norms)
