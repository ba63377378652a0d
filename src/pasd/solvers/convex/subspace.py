"""Singular value thresholding of one unfolding, inside a subspace, slab by slab."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, as_double
from pasd.linalg.spectral import orthonormal, procrustes, shrinker, spectrum
from pasd.linalg.thin import cross_gram, gram, mode_product


def _nothing() -> Array:
    return np.empty((0, 0))


@dataclass
class Subspace:
    """Z = U · SVT(Uᴴ G) for one unfolding of the slabs' array G, which is named `target`.

    With P = Uᴴ G, the SVT is V = S P for a small matrix S, so Z = (U S) P and V is never formed.
    Slabs hold whole fibres of every mode but the first, and so keep their own columns of P. Along
    mode 0, P is a sum over the slabs and is kept here. A `basis` of None is the identity.

    P may come from the basis W that U has just replaced, and then Z = Q Qᴴ W · SVT(Wᴴ G), with
    Q the leading columns of U, as many as Z's rank. The difference is of second order in the angle
    between them, and so none at a fixed point. With the spare columns in Q it would be of first.
    """

    mode: int
    target: str
    basis: Array | None
    values: Array = field(default_factory=_nothing)  # the spectrum of P
    vectors: Array = field(default_factory=_nothing)
    level: float = 0.0  # the SVT's threshold
    shrink: Array = field(default_factory=_nothing)  # S
    lift: Array = field(default_factory=_nothing)  # U S
    projection: Array = field(default_factory=_nothing)  # P, for mode 0
    former: Array | None = None  # the basis W that gave P, if U has turned since

    @property
    def _key(self) -> str:
        return f"{self.target} projected"

    def _rows(self, matrix: Array, slab: Slab) -> Array:
        return matrix[slab.rows] if self.mode == 0 else matrix

    def _projection(self, slab: Slab) -> Array:
        return self.projection if self.mode == 0 else slab[self._key]

    # On a slab

    def project(self, slab: Slab) -> Array | list[Array]:
        """The slab's term of P along mode 0, or else of P Pᴴ."""
        target = slab[self.target]
        if self.basis is None:
            projection = target.copy()
        else:
            projection = mode_product(adjoint(self._rows(self.basis, slab)), target, self.mode)
        if self.mode == 0:
            return [projection] if self.basis is None else projection
        slab[self._key] = projection
        return gram(projection, self.mode)

    def expand(self, slab: Slab, out: Array | None = None) -> Array:
        """The slab's part of Z."""
        return mode_product(self._rows(self.lift, slab), self._projection(slab), self.mode, out)

    def cross(self, slab: Slab) -> Array | list[Array]:
        """The slab's term of G Pᴴ, or along mode 0 its rows of it."""
        if self.basis is None:
            return []
        product = cross_gram(slab[self.target], self._projection(slab), self.mode)
        return [product] if self.mode == 0 else product

    # Between passes over the slabs

    def measure(self, projected: Array | list[Array], former: Array | None = None) -> None:
        """Take the sum of `project` over the slabs."""
        total, self.former = _joined(projected), former
        if self.mode == 0:
            self.projection, total = total, gram(total, 0)
        self.values, self.vectors = spectrum(total)

    def threshold(self, level: float, dtype: np.dtype) -> int:
        """Set the SVT's threshold; return the rank of Z."""
        self.level = level
        self.shrink = shrinker(self.values, self.vectors, level)
        lift = self.shrink
        if self.former is not None:
            lift = self._within(as_double(self.former) @ lift)
        elif self.basis is not None:
            lift = self.basis @ lift
        self.lift, self.former = lift.astype(dtype), None  # W can be as large as a thin tensor
        return self.rank_above(0.0)

    def drift(self) -> float:
        """The sine of the angle between Z and a U that has since turned."""
        return float(np.linalg.norm(self.lift - self._within(self.lift)))

    def _within(self, columns: Array) -> Array:
        if self.basis is None:
            return columns
        # Once rounded, it is orthonormal only to single precision.
        leading = as_double(self.basis[:, : self.rank_above(0.0)])
        return leading @ np.linalg.solve(adjoint(leading) @ leading, adjoint(leading) @ columns)

    def rank_above(self, error: float) -> int:
        """The number of singular values of Z that exceed its numerical error."""
        return int(np.sum(self.values - self.level > error))

    def rotate(self, crossed: Array | list[Array]) -> None:
        """The paper's Procrustes step, U = polar(G Vᴴ), from the sum of `cross`."""
        if self.basis is not None:
            cross = (_joined(crossed) @ self.shrink).astype(self.basis.dtype)
            self.basis = procrustes(cross, self.basis).astype(self.basis.dtype)

    def follow(self, crossed: Array | list[Array]) -> None:
        """One step of subspace iteration, from the sum of `cross`.

        This spans what the Procrustes step does wherever that is defined, and also turns the
        spare columns towards the directions that will cross the threshold next.
        """
        if self.basis is not None:
            self.basis = orthonormal(_joined(crossed) @ self.vectors).astype(self.basis.dtype)

    def resize(self, width: int, rng: np.random.Generator) -> None:
        """Drop the last columns of U, or append random ones."""
        if self.basis is None or width == len(self.basis):
            self.basis = None
        else:
            kept = self.basis[:, :width]
            fresh = rng.standard_normal((len(kept), width - kept.shape[1]))
            self.basis = orthonormal(np.hstack([kept, fresh])).astype(kept.dtype)


def measure_all(slabs: Slabs, subspaces: list[Subspace]) -> None:
    """Project each G on its subspace, in one pass, and find the spectra."""
    for subspace in subspaces:
        subspace.projection = _nothing()  # the last one is large, and need not travel
    for subspace, total in zip(subspaces, slabs.sum(_project_all, subspaces), strict=True):
        subspace.measure(total)


def _project_all(slab: Slab, subspaces: Iterable[Subspace]) -> tuple[Array | list[Array], ...]:
    return tuple(subspace.project(slab) for subspace in subspaces)


def mean_of(parts: Sequence[Array]) -> Array:
    """Taken about the first part, as the plain sum of the largest errors would overflow."""
    return np.asarray(parts[0] + np.mean([part - parts[0] for part in parts], axis=0))


def mean_fit(slab: Slab, subspaces: list[Subspace]) -> Array:
    """The mean of the Z_n: the paper's output, with equal α_n."""
    total = subspaces[0].expand(slab)
    for space in subspaces[1:]:
        total += space.expand(slab, slab.scratch.like(total, "Z0"))
    total /= len(subspaces)
    return total


def cross_all(slab: Slab, subspaces: Iterable[Subspace]) -> tuple[Array | list[Array], ...]:
    return tuple(subspace.cross(slab) for subspace in subspaces)


def _joined(total: Array | list[Array]) -> Array:
    return np.concatenate(total) if isinstance(total, list) else total
