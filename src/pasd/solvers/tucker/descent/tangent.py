"""A step in the tangent space of the Tucker manifold, and the retraction back to it.

This is Riemannian gradient descent (Kressner, Steinlechner and Vandereycken 2014), with bases that
are wider than the ranks.
"""

import math
from collections.abc import Sequence
from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.linalg import tall
from pasd.linalg.pages import empty_off_heap
from pasd.linalg.products import adjoint, as_double, cross_gram, mode_product, multi_product
from pasd.linalg.sharing import parallel_map
from pasd.linalg.spectral import graded_spectrum
from pasd.solvers.tucker.tensor import Tucker


class Iterate(NamedTuple):
    """A core, and an orthonormal basis for each mode whose leading columns are its factor.

    The other columns are spare: they look for what the model lacks.
    """

    core: Array
    bases: list[Array]

    @classmethod
    def constant(cls, shape: Sequence[int], value: float, dtype: np.dtype) -> Self:
        """Return the tensor that has this value everywhere."""
        rank = int(value != 0)
        core = np.full([rank] * len(shape), value * math.sqrt(math.prod(shape)), dtype)
        return cls(core, [np.full((size, rank), size**-0.5, dtype) for size in shape])

    @property
    def tensor(self) -> Tucker:
        ranks = enumerate(self.core.shape)
        return Tucker(self.core, {n: self.bases[n][:, :rank] for n, rank in ranks})

    @property
    def work(self) -> int:
        """The multiplications in a few products with each basis. The modes can share the cores."""
        return sum(4 * basis.size * basis.shape[1] for basis in self.bases)

    def truncated(self, ranks: Sequence[int]) -> "Iterate":
        """Return it with the columns beyond these ranks spare."""
        return Iterate(self.core[tuple(map(slice, ranks))].copy(), self.bases)

    def rescaled(self, scales: Sequence[Array]) -> "Iterate":
        """Return it with each slice of each mode multiplied by its scale. Overwrites the bases."""
        pairs = zip(scales, self.bases, strict=True)
        scaled = [np.multiply(d[:, None], basis, out=basis) for d, basis in pairs]
        bases, triangles = zip(*parallel_map(tall.qr, scaled, work=self.work), strict=True)
        ranks, dtype = enumerate(self.core.shape), self.core.dtype
        maps = {n: triangles[n][:rank, :rank].astype(dtype) for n, rank in ranks}
        return Iterate(multi_product(maps, self.core), list(bases))

    def with_spares(self, widths: Sequence[int], rng: np.random.Generator) -> "Iterate":
        """Drop spare columns, or append random ones, to reach `widths` where that is possible."""
        widths = attainable(list(map(min, widths, map(len, self.bases))))
        bases = []
        for width, rank, basis in zip(widths, self.core.shape, self.bases, strict=True):
            wider = _extended(basis, width, rng) if width > basis.shape[1] else basis
            bases.append(wider[:, : max(width, rank)])
        return Iterate(self.core, bases)


def attainable(ranks: Sequence[int]) -> list[int]:
    """Return the ranks with none above the product of the others."""
    ranks = list(ranks)
    return [min(rank, math.prod(ranks[:n] + ranks[n + 1 :])) for n, rank in enumerate(ranks)]


def gradient_step(
    iterate: Iterate, gradients: dict[int, Array], step: float, slice_steps: Sequence[Array]
) -> tuple[Iterate, list[Array]]:
    """Move along a correction Ψ, known through gradients[n] = Ψ ×_{m≠n} B_mᴴ.

    The part of Ψ inside all the bases updates the core, and the part outside B_n alone turns B_n,
    with its own step for each slice. Their sum is brought back to the bases' widths by one step of
    subspace iteration. Returns that tensor, spare directions included and ordered by singular
    value, and the singular values of each mode. The core, and any basis that is tall, take the
    gradients' precision.

    Each gradient is taken out of the dict, so that its memory is free once it has been used.
    """
    like, work = gradients[0].dtype, iterate.work
    old = [b.astype(like, copy=False) if tall.is_tall(b) else as_double(b) for b in iterate.bases]
    core = mode_product(adjoint(old[0]).astype(like, copy=False), gradients[0], 0)
    core *= step
    core[tuple(map(slice, iterate.core.shape))] += iterate.core

    moving = [n for n in gradients if old[n].shape[1] < len(old[n])]
    crosses = [cross_gram(gradients[n], core, n).astype(old[n].dtype, copy=False) for n in moving]
    grams = [cross_gram(core, core, n) for n in moving]
    bases, steps = [old[n] for n in moving], [slice_steps[n] for n in moving]
    updates = parallel_map(partial(_power_step, like), bases, steps, crosses, grams, work=work)
    del crosses

    # A basis that cannot move is copied, as all are ordered in place below.
    bases = [basis if n in moving else basis.copy() for n, basis in enumerate(old)]
    overlaps: dict[int, Array] = {}
    for n in moving:
        bases[n], overlap, outside = updates.pop(0)
        # By Horner's rule: the modes still to come project this mode's term along with the sum.
        term = multi_product(overlaps, mode_product(outside, gradients.pop(n), n))
        overlaps[n] = overlap
        core = mode_product(overlap, core, n)
        core += term
        del term, outside

    grams = [as_double(cross_gram(core, core, n)) for n in range(core.ndim)]
    values, vectors = zip(*parallel_map(graded_spectrum, grams, work=work), strict=True)
    core = multi_product({n: adjoint(v).astype(like) for n, v in enumerate(vectors)}, core)
    return Iterate(core, parallel_map(tall.multiply_in_place, bases, vectors, work=work)), list(
        values
    )


def distance(first: Iterate, second: Iterate) -> float:
    """Return ‖L₁ − L₂‖ to first order, without the cancellation of expanding the square."""
    core, factors = first.core, (each.tensor.factors.values() for each in (first, second))
    overlaps, rests = zip(*parallel_map(_projection, *factors, work=first.work), strict=True)
    inside = multi_product({n: own.astype(core.dtype) for n, own in enumerate(overlaps)}, core)
    inside -= second.core
    outside = sum(np.sum(rest.T * cross_gram(core, core, n)).real for n, rest in enumerate(rests))
    return math.hypot(np.linalg.norm(inside), math.sqrt(max(outside, 0)))


def _power_step(
    like: np.dtype, basis: Array, steps: Array, cross: Array, gram: Array
) -> tuple[Array, Array, Array]:
    """Return the new basis, and in its coordinates the old one and the steps that lie outside that.

    Overwrites `cross`.
    """
    cross *= steps[:, None]
    tall.add_product(cross, basis, gram - adjoint(basis) @ cross)
    new = tall.qr(cross)[0]
    overlap, outside = adjoint(new) @ basis, empty_off_heap(new.shape[::-1], like)
    for k in tall.row_blocks(new):
        outside[:, k] = (adjoint(new[k]) - overlap @ adjoint(basis[k])) * steps[k]
    return new, overlap.astype(like), outside


def _extended(basis: Array, width: int, rng: np.random.Generator) -> Array:
    """Return the basis with random orthonormal columns appended."""
    height, known = basis.shape
    fresh = rng.standard_normal((height, width - known)).astype(basis.dtype, copy=False)
    for _ in range(2):  # once leaves rounding errors inside the basis
        tall.add_product(fresh, basis, -(adjoint(basis) @ fresh))
    out = empty_off_heap((height, width), basis.dtype)
    return np.concatenate([basis, tall.qr(fresh)[0]], axis=1, out=out)


def _projection(columns: Array, basis: Array) -> tuple[Array, Array]:
    """Return the columns' coordinates in the basis, and the Gram matrix of what lies outside it."""
    overlap = adjoint(basis) @ columns
    rests = (columns[rows] - basis[rows] @ overlap for rows in tall.row_blocks(columns))
    return overlap, np.asarray(sum(adjoint(rest) @ rest for rest in rests))
