"""A Tucker model, some of whose modes may be free."""

import math
from collections.abc import Collection, Iterable, Mapping, Sequence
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

BYTES_PER_PARAMETER = 200  # with the spare directions, the gradients and an update's temporaries


class Tucker(NamedTuple):
    """L = core ×_n factors[n]. A mode with no factor is free: the core has its whole length."""

    core: Array
    factors: dict[int, Array]

    @classmethod
    def empty(cls, shape: Sequence[int], modes: Iterable[int]) -> Self:
        """L = 0, with rank 0 in these modes."""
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
        return parameters(self.shape, self.core.shape)

    def rows(self, rows: slice) -> "Tucker":
        """The model of some rows along mode 0."""
        if 0 in self.factors:
            return Tucker(self.core, self.factors | {0: self.factors[0][rows]})
        return Tucker(self.core[rows], self.factors)

    def at(self, chosen: list[Array]) -> "Tucker":
        """The model of the chosen slices of every mode."""
        core = self.core
        for n in self.free:
            core = core.take(chosen[n], n)
        return Tucker(core, {n: u[chosen[n]] for n, u in self.factors.items()})

    def squared(self) -> "Tucker":
        """|L|², if the terms of L had independent signs."""
        return Tucker(squared(self.core), {n: squared(u) for n, u in self.factors.items()})

    def astype(self, dtype: np.dtype) -> "Tucker":
        factors = {n: u.astype(dtype, copy=False) for n, u in self.factors.items()}
        return Tucker(np.ascontiguousarray(self.core, dtype), factors)

    def full(self, out: Array | None = None) -> Array:
        """L, into the contiguous array `out` if one is given."""
        last = max(self.factors)
        return mode_product(self.factors[last], self.without(last), last, out)

    def full_rows(self, rows: slice) -> Array:
        return self.rows(rows).full()

    def projected(self, tensor: Array) -> Array:
        """The product of a tensor with the adjoint of every factor."""
        return multi_product({n: adjoint(u) for n, u in self.factors.items()}, tensor)

    def without(self, mode: int) -> Array:
        """The product of the core with every factor but one."""
        return multi_product({n: u for n, u in self.factors.items() if n != mode}, self.core)

    def times(self, scales: Sequence[Array]) -> "Tucker":
        """The model of L with each slice of each mode multiplied by its scale."""
        core = self.core
        for n in self.free:
            core = core * broadcast_along(scales[n], n, core.ndim).astype(
                core.real.dtype, copy=False
            )
        return Tucker(core, {n: scales[n][:, None] * u for n, u in self.factors.items()})

    def over(self, scales: Sequence[Array]) -> "Tucker":
        return self.times([1 / scale for scale in scales])

    def ordered(self) -> "Tucker":
        """The same L as its higher-order SVD: orthonormal factors, strongest directions first."""
        bases = {n: np.linalg.qr(u) for n, u in self.factors.items()}
        core = _turned(self.core, {n: basis.R for n, basis in bases.items()})
        turns = {n: graded_spectrum(as_double(cross_gram(core, core, n)))[1] for n in bases}
        core = _turned(core, {n: adjoint(turn) for n, turn in turns.items()})
        return Tucker(core, {n: basis.Q @ turns[n] for n, basis in bases.items()})

    def freed(self, modes: Collection[int]) -> "Tucker":
        """The same L, with these modes free."""
        core = multi_product({n: self.factors[n] for n in modes}, self.core)
        return Tucker(core, {n: u for n, u in self.factors.items() if n not in modes})

    def truncated(self, ranks: Mapping[int, int]) -> "Tucker":
        corner = tuple(slice(ranks.get(n)) for n in range(self.core.ndim))
        factors = {n: u[:, corner[n]] for n, u in self.factors.items()}
        return Tucker(np.ascontiguousarray(self.core[corner]), factors)


def _turned(core: Array, turns: Mapping[int, Array]) -> Array:
    """A core in single precision stays so."""
    if core.real.dtype == np.float32:
        turns = {n: turn.astype(core.dtype) for n, turn in turns.items()}
    return multi_product(turns, core)


def parameters(shape: Sequence[int], ranks: Sequence[int]) -> int:
    """The dimension of the set of tensors that have these ranks."""
    return math.prod(ranks) + sum(r * (size - r) for size, r in zip(shape, ranks, strict=True))
