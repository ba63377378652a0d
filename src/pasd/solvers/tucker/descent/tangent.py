"""A Tucker model with spare directions, and its update. All of it is small and dense."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, cross_gram, mode_product, multi_product, widened
from pasd.linalg.sharing import mapped
from pasd.linalg.spectral import graded_spectrum, orthonormal, qr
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

    @property
    def work(self) -> int:
        """The multiplications in a few products with each basis. The modes can share the cores."""
        return sum(4 * basis.size * basis.shape[1] for basis in self.bases)

    def truncated(self, ranks: Sequence[int]) -> "Model":
        return Model(self.core[tuple(map(slice, ranks))].copy(), self.bases)

    def rescaled(self, scales: Sequence[Array]) -> "Model":
        """The model of L with each slice of each mode multiplied by its scale."""
        factored = mapped(lambda d, b: qr(d[:, None] * b), scales, self.bases, work=self.work)
        bases, triangles = zip(*factored, strict=True)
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

    turning = [n for n in gradients if old[n].shape[1] < len(old[n])]
    pulls = [cross_gram(gradients[n], core, n) for n in turning]
    grams = [cross_gram(core, core, n) for n in turning]
    bases, steps = [old[n] for n in turning], [slice_steps[n] for n in turning]
    updates = mapped(_turned, bases, steps, pulls, grams, work=model.work)

    bases = list(old)
    turns: dict[int, Array] = {}
    for n, (bases[n], turn, reach) in zip(turning, updates, strict=True):
        # In Horner's way: the modes still to come turn this mode's term along with the sum.
        term = multi_product(turns, mode_product(reach.astype(like), gradients.pop(n), n))
        turns[n] = turn.astype(like)
        core = mode_product(turns[n], core, n)
        core += term
        del term

    grams = [widened(cross_gram(core, core, n)) for n in range(core.ndim)]
    values, vectors = zip(*mapped(graded_spectrum, grams, work=model.work), strict=True)
    core = multi_product({n: adjoint(v).astype(like) for n, v in enumerate(vectors)}, core)
    return Model(core, mapped(np.matmul, bases, vectors, work=model.work)), list(values)


def _turned(basis: Array, steps: Array, pull: Array, gram: Array) -> tuple[Array, Array, Array]:
    """The new basis, and in its coordinates the old one and the steps that lie outside that."""
    new = orthonormal(basis @ gram + _outside(basis, steps[:, None] * pull))
    turn = adjoint(new) @ basis
    return new, turn, (adjoint(new) - turn @ adjoint(basis)) * steps


def _outside(basis: Array, columns: Array) -> Array:
    rest: Array = columns - basis @ (adjoint(basis) @ columns)
    return rest


def distance(first: Model, second: Model) -> float:
    """‖L₁ − L₂‖ to first order, without the cancellation of expanding the square."""
    core, work = first.core, first.work
    turns, leaks = zip(*mapped(_against, first.factors, second.factors, work=work), strict=True)
    inside = multi_product({n: turn.astype(core.dtype) for n, turn in enumerate(turns)}, core)
    inside -= second.core
    outside = sum(np.sum(leak.T * cross_gram(core, core, n)).real for n, leak in enumerate(leaks))
    return math.hypot(np.linalg.norm(inside), math.sqrt(max(outside, 0)))


def _against(ours: Array, theirs: Array) -> tuple[Array, Array]:
    """The coordinates of our columns in their basis, and the Gram matrix of what lies outside."""
    turn = adjoint(theirs) @ ours
    rest = ours - theirs @ turn
    return turn, adjoint(rest) @ rest
