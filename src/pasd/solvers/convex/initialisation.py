"""Starting points for the methods that threshold singular values."""

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.spectral import orthonormal
from pasd.linalg.sweeps import shrink_towards
from pasd.solvers.convex.subspace import Subspace, cross_all, project_all
from pasd.solvers.problem import Problem


def least_penalty(subspaces: list[Subspace], weights: dict[int, float]) -> float:
    """Return the μ below which every SVT is zero, so that an iteration does nothing."""
    return 1 / max(float(space.values[0]) / weights[space.mode] for space in subspaces)


def random_basis(problem: Problem, mode: int, width: int, dtype: np.dtype) -> Array | None:
    """Return up to `width` random orthonormal columns, or None if they would span the mode.

    There are no more of them than the unfolding has columns.
    """
    rows, columns = problem.unfolding(mode)
    if min(width, columns) >= rows:
        return None
    draw = problem.rng(mode).standard_normal((rows, min(width, columns)))
    return orthonormal(draw).astype(dtype)


def first_power_step(problem: Problem, subspaces: list[Subspace]) -> None:
    """Move random bases towards the leading singular vectors, by one subspace iteration."""
    if subspaces := [space for space in subspaces if space.basis is not None]:
        project_all(problem.slabs, subspaces)
        for space, cross in zip(subspaces, problem.slabs.sum(cross_all, subspaces), strict=True):
            space.power_step(cross)


def fill_clipped(slab: Slab, source: str, names: list[str], ceiling: float) -> None:
    """Set the named arrays to `source`, clipped at the modulus `ceiling` and zero at gaps."""
    first, *others = (slab[name] for name in names)
    first[...] = 0
    shrink_towards(first.ravel(), slab[source].ravel(), first.real.dtype.type(ceiling))
    for other in others:
        other[...] = first
