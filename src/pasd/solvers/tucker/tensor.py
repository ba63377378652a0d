"""A tensor in Tucker form, some of whose modes may be free."""

from collections.abc import Iterable, Mapping, Sequence
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.linalg.products import (
    adjoint,
    as_double,
    broadcast_along,
    cross_gram,
    mode_product,
    multi_product,
    squared,
)
from pasd.linalg.spectral import graded_spectrum
from pasd.robust.rank import tucker_parameters


class Tucker(NamedTuple):
    """L = core ×_n factors[n]. A mode with no factor is free: the core has its whole length."""

    core: Array
    factors: dict[int, Array]

    @classmethod
    def empty(cls, shape: Sequence[int], modes: Iterable[int]) -> Self:
        """Return L = 0, with rank 0 in these modes."""
        factors = {n: np.zeros((shape[n], 0)) for n in modes}
        return cls(np.zeros([0 if n in factors else side for n, side in enumerate(shape)]), factors)

    @property
    def shape(self) -> tuple[int, ...]:
        sides = enumerate(self.core.shape)
        return tuple(len(self.factors[n]) if n in self.factors else side for n, side in sides)

    @property
    def ranks(self) -> dict[int, int]:
        return {n: self.core.shape[n] for n in sorted(self.factors)}

    @property
    def free(self) -> list[int]:
        return [n for n in range(self.core.ndim) if n not in self.factors]

    @property
    def parameters(self) -> int:
        return tucker_parameters(self.shape, self.core.shape)

    def rows(self, rows: slice) -> "Tucker":
        """Return these rows along mode 0."""
        if 0 in self.factors:
            return Tucker(self.core, self.factors | {0: self.factors[0][rows]})
        return Tucker(self.core[rows], self.factors)

    def subtensor(self, chosen: list[Array]) -> "Tucker":
        """Return the chosen slices of every mode."""
        core = self.core
        for n in self.free:
            core = core.take(chosen[n], n)
        return Tucker(core, {n: u[chosen[n]] for n, u in self.factors.items()})

    def squared(self) -> "Tucker":
        """Return what |L|² would be on average, if the terms of L had independent signs."""
        return Tucker(squared(self.core), {n: squared(u) for n, u in self.factors.items()})

    def astype(self, dtype: np.dtype) -> "Tucker":
        factors = {n: u.astype(dtype, copy=False) for n, u in self.factors.items()}
        return Tucker(np.ascontiguousarray(self.core, dtype), factors)

    def full(self, out: Array | None = None) -> Array:
        """Return L, in the contiguous array `out` if one is given."""
        last = max(self.factors)
        return mode_product(self.factors[last], self.product_except(last), last, out)

    def full_rows(self, rows: slice, out: Array | None = None) -> Array:
        """Return these rows of L along mode 0."""
        return self.rows(rows).full(out)

    def product_except(self, mode: int) -> Array:
        """Return the product of the core with every factor but one."""
        return multi_product({n: u for n, u in self.factors.items() if n != mode}, self.core)

    def scaled(self, scales: Sequence[Array]) -> "Tucker":
        """Return L with each slice of each mode multiplied by its scale."""
        core = self.core
        for n in self.free:
            core = core * broadcast_along(scales[n].astype(core.real.dtype), n, core.ndim)
        return Tucker(core, {n: scales[n][:, None] * u for n, u in self.factors.items()})

    def whitened(self, scales: Sequence[Array]) -> "Tucker":
        """Return the `hosvd` of L with each slice of each mode divided by its scale."""
        return self.scaled([1 / scale for scale in scales]).hosvd()

    def hosvd(self) -> "Tucker":
        """Return L as its higher-order SVD: orthonormal factors, strongest directions first."""
        bases = {n: np.linalg.qr(u) for n, u in self.factors.items()}
        core = _core_product(self.core, {n: basis.R for n, basis in bases.items()})
        rotations = {n: graded_spectrum(as_double(cross_gram(core, core, n)))[1] for n in bases}
        core = _core_product(core, {n: adjoint(rotation) for n, rotation in rotations.items()})
        return Tucker(core, {n: basis.Q @ rotations[n] for n, basis in bases.items()})

    def truncated(self, ranks: Mapping[int, int]) -> "Tucker":
        """Return the part that has only the leading columns of these modes' factors."""
        corner = tuple(slice(ranks.get(n)) for n in range(self.core.ndim))
        factors = {n: u[:, corner[n]] for n, u in self.factors.items()}
        return Tucker(np.ascontiguousarray(self.core[corner]), factors)


def _core_product(core: Array, matrices: Mapping[int, Array]) -> Array:
    """As `multi_product`, but a core in single precision stays so."""
    if core.real.dtype == np.float32:
        matrices = {n: matrix.astype(core.dtype) for n, matrix in matrices.items()}
    return multi_product(matrices, core)
