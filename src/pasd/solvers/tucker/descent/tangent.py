"""A Tucker model with spare directions, and its update between two passes."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial
from typing import Self

import numpy as np

from pasd._types import Array
from pasd.linalg import tall
from pasd.linalg.pages import transient
from pasd.linalg.products import adjoint, as_double, cross_gram, mode_product, multi_product
from pasd.linalg.sharing import mapped
from pasd.linalg.spectral import graded_spectrum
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
        """The model of L with each slice of each mode multiplied by its scale.

        Overwrites the bases.
        """
        pairs = zip(scales, self.bases, strict=True)
        scaled = [np.multiply(d[:, None], basis, out=basis) for d, basis in pairs]
        bases, triangles = zip(*mapped(tall.qr, scaled, work=self.work), strict=True)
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
                basis = _extended(basis, width, rng)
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
    value, and the singular values of each mode. The core, and any basis that is tall, take the
    gradients' precision.

    Each gradient is taken out of the dict, so that its memory is free once it has been used.
    """
    like = gradients[0].dtype
    old = [b.astype(like, copy=False) if tall.is_tall(b) else as_double(b) for b in model.bases]
    core = mode_product(adjoint(old[0]).astype(like, copy=False), gradients[0], 0)
    core *= step
    core[tuple(map(slice, model.ranks))] += model.core

    turning = [n for n in gradients if old[n].shape[1] < len(old[n])]
    pulls = [cross_gram(gradients[n], core, n).astype(old[n].dtype, copy=False) for n in turning]
    grams = [cross_gram(core, core, n) for n in turning]
    bases, steps = [old[n] for n in turning], [slice_steps[n] for n in turning]
    updates = mapped(partial(_turned, like), bases, steps, pulls, grams, work=model.work)
    del pulls

    # A basis that cannot turn is copied, as all are ordered in place below.
    bases = [basis if n in turning else basis.copy() for n, basis in enumerate(old)]
    turns: dict[int, Array] = {}
    for n in turning:
        bases[n], turn, reach = updates.pop(0)
        # In Horner's way: the modes still to come turn this mode's term along with the sum.
        term = multi_product(turns, mode_product(reach, gradients.pop(n), n))
        turns[n] = turn
        core = mode_product(turn, core, n)
        core += term
        del term, reach

    grams = [as_double(cross_gram(core, core, n)) for n in range(core.ndim)]
    values, vectors = zip(*mapped(graded_spectrum, grams, work=model.work), strict=True)
    core = multi_product({n: adjoint(v).astype(like) for n, v in enumerate(vectors)}, core)
    return Model(core, mapped(tall.turn, bases, vectors, work=model.work)), list(values)


def _turned(
    like: np.dtype, basis: Array, steps: Array, pull: Array, gram: Array
) -> tuple[Array, Array, Array]:
    """The new basis, and in its coordinates the old one and the steps that lie outside that.

    Overwrites `pull`.
    """
    pull *= steps[:, None]
    tall.add_product(pull, basis, gram - adjoint(basis) @ pull)
    new = tall.qr(pull)[0]
    turn, reach = adjoint(new) @ basis, transient(new.shape[::-1], like)
    for k in tall.row_blocks(new):
        reach[:, k] = (adjoint(new[k]) - turn @ adjoint(basis[k])) * steps[k]
    return new, turn.astype(like), reach


def _extended(basis: Array, width: int, rng: np.random.Generator) -> Array:
    height, known = basis.shape
    fresh = rng.standard_normal((height, width - known)).astype(basis.dtype, copy=False)
    for _ in range(2):  # once leaves rounding errors inside the basis
        tall.add_product(fresh, basis, -(adjoint(basis) @ fresh))
    out = transient((height, width), basis.dtype)
    return np.concatenate([basis, tall.qr(fresh)[0]], axis=1, out=out)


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
    rests = (ours[rows] - theirs[rows] @ turn for rows in tall.row_blocks(ours))
    return turn, np.asarray(sum(adjoint(rest) @ rest for rest in rests))
