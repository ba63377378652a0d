"""Singular value thresholding of one unfolding, inside a subspace, slab by slab."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, as_double
from pasd.linalg.spectral import orthonormal, procrustes, spectrum, svt_matrix
from pasd.linalg.thin import cross_gram, gram, mode_product


def _empty_matrix() -> Array:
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
    values: Array = field(default_factory=_empty_matrix)  # the spectrum of P
    vectors: Array = field(default_factory=_empty_matrix)
    level: float = 0.0  # the SVT's threshold
    shrink: Array = field(default_factory=_empty_matrix)  # S
    lift: Array = field(default_factory=_empty_matrix)  # U S
    projection: Array = field(default_factory=_empty_matrix)  # P, for mode 0
    former: Array | None = None  # the basis W that gave P, if U has been updated since

    @property
    def _key(self) -> str:
        return f"{self.target} projected"

    def _rows(self, matrix: Array, slab: Slab) -> Array:
        return matrix[slab.rows] if self.mode == 0 else matrix

    def _projection(self, slab: Slab) -> Array:
        return self.projection if self.mode == 0 else slab[self._key]

    # On a slab

    def project(self, slab: Slab) -> Array | list[Array]:
        """Project the slab's G, and return its term of P along mode 0, or else of P Pᴴ."""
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
        """Return the slab's part of Z."""
        return mode_product(self._rows(self.lift, slab), self._projection(slab), self.mode, out)

    def cross(self, slab: Slab) -> Array | list[Array]:
        """Return the slab's term of G Pᴴ, or along mode 0 its rows of it."""
        if self.basis is None:
            return []
        product = cross_gram(slab[self.target], self._projection(slab), self.mode)
        return [product] if self.mode == 0 else product

    # Between passes over the slabs

    def set_projection(self, projected: Array | list[Array], former: Array | None = None) -> None:
        """Find P's spectrum from the sum of `project` over the slabs. `former` is W, if not U."""
        total, self.former = _concatenated(projected), former
        if self.mode == 0:
            self.projection, total = total, gram(total, 0)
        self.values, self.vectors = spectrum(total)

    def threshold(self, level: float, dtype: np.dtype) -> int:
        """Set the SVT's threshold, and return the rank of Z."""
        self.level = level
        self.shrink = svt_matrix(self.values, self.vectors, level)
        lift = self.shrink
        if self.former is not None:
            lift = self._onto_leading_columns(as_double(self.former) @ lift)
        elif self.basis is not None:
            lift = self.basis @ lift
        self.lift, self.former = lift.astype(dtype), None  # W can be as large as a thin tensor
        return self.rank_above(0.0)

    def drift(self) -> float:
        """Return ‖(I − Q Qᴴ) W S‖: the sine of the angle from Z to the updated U, weighted by S."""
        return float(np.linalg.norm(self.lift - self._onto_leading_columns(self.lift)))

    def _onto_leading_columns(self, columns: Array) -> Array:
        """Return the orthogonal projection of the columns on the span of Q."""
        if self.basis is None:
            return columns
        # Once rounded, it is orthonormal only to single precision.
        leading = as_double(self.basis[:, : self.rank_above(0.0)])
        return leading @ np.linalg.solve(adjoint(leading) @ leading, adjoint(leading) @ columns)

    def rank_above(self, error: float) -> int:
        """Return the number of singular values of Z that exceed its numerical error."""
        return int(np.sum(self.values - self.level > error))

    def procrustes_step(self, crossed: Array | list[Array]) -> None:
        """Set U = polar(G Vᴴ), as in the paper, from the sum of `cross` over the slabs."""
        if self.basis is not None:
            cross = (_concatenated(crossed) @ self.shrink).astype(self.basis.dtype)
            self.basis = procrustes(cross, self.basis).astype(self.basis.dtype)

    def power_step(self, crossed: Array | list[Array]) -> None:
        """Update U by one step of subspace iteration, from the sum of `cross` over the slabs.

        This spans what the Procrustes step does wherever that is defined, and also turns the
        spare columns towards the directions that will cross the threshold next.
        """
        if self.basis is not None:
            self.basis = orthonormal(_concatenated(crossed) @ self.vectors).astype(self.basis.dtype)

    def resize(self, width: int, rng: np.random.Generator) -> None:
        """Drop the last columns of U, or append random ones."""
        if self.basis is None or width == len(self.basis):
            self.basis = None
        else:
            kept = self.basis[:, :width]
            fresh = rng.standard_normal((len(kept), width - kept.shape[1]))
            self.basis = orthonormal(np.hstack([kept, fresh])).astype(kept.dtype)


def project_all(slabs: Slabs, subspaces: list[Subspace]) -> None:
    """Project each G on its subspace, in one pass, and find the spectra."""
    for subspace in subspaces:
        subspace.projection = _empty_matrix()  # the last one is large, and need not travel
    for subspace, total in zip(subspaces, slabs.sum(_projections, subspaces), strict=True):
        subspace.set_projection(total)


def _projections(slab: Slab, subspaces: Iterable[Subspace]) -> tuple[Array | list[Array], ...]:
    return tuple(subspace.project(slab) for subspace in subspaces)


def mean_of(parts: Sequence[Array]) -> Array:
    """Return the mean, taken about the first part, as a sum of huge errors would overflow."""
    return np.asarray(parts[0] + np.mean([part - parts[0] for part in parts], axis=0))


def mean_fit(slab: Slab, subspaces: list[Subspace]) -> Array:
    """Return the slab's part of the mean of the Z_n: the paper's output, with equal α_n."""
    total = subspaces[0].expand(slab)
    for space in subspaces[1:]:
        total += space.expand(slab, slab.scratch.like(total, "Z0"))
    total /= len(subspaces)
    return total


def cross_all(slab: Slab, subspaces: Iterable[Subspace]) -> tuple[Array | list[Array], ...]:
    return tuple(subspace.cross(slab) for subspace in subspaces)


def _concatenated(total: Array | list[Array]) -> Array:
    return np.concatenate(total) if isinstance(total, list) else total
