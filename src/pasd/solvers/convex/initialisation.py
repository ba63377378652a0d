"""Starting points for the methods that threshold singular values."""

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.spectral import orthonormal
from pasd.linalg.sweeps import shrink_towards
from pasd.solvers.convex.subspace import Subspace, cross_all, measure_all
from pasd.solvers.problem import Problem


def least_penalty(subspaces: list[Subspace], weights: dict[int, float]) -> float:
    """Below this μ every SVT is zero, and an iteration does nothing."""
    return 1 / max(float(space.values[0]) / weights[space.mode] for space in subspaces)


def random_basis(problem: Problem, mode: int, width: int, dtype: np.dtype) -> Array | None:
    """As many random orthonormal columns as are of use; None if they would span the mode."""
    rows, columns = problem.unfolding(mode)
    if min(width, columns) >= rows:
        return None
    draw = problem.rng(mode).standard_normal((rows, min(width, columns)))
    return orthonormal(draw).astype(dtype)


def align(problem: Problem, subspaces: list[Subspace]) -> None:
    """Turn random bases towards the leading singular vectors, by one power step."""
    if subspaces := [space for space in subspaces if space.basis is not None]:
        measure_all(problem.slabs, subspaces)
        for space, cross in zip(subspaces, problem.slabs.sum(cross_all, subspaces), strict=True):
            space.follow(cross)


def fill(slab: Slab, source: str, names: list[str], ceiling: float) -> None:
    """Set the named arrays to the data, with zero for what is missing and cut at `ceiling`."""
    first, *others = (slab[name] for name in names)
    first[...] = 0
    shrink_towards(first.ravel(), slab[source].ravel(), first.real.dtype.type(ceiling))
    for other in others:
        other[...] = first
