"""Directions that lie almost wholly in the missing entries, where no residual can remove them."""

import itertools

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import Model
from pasd.solvers.tucker.residual import Estimate


def unseen_modes(problem: Problem, model: Model, scales: list[Array]) -> list[int]:
    """The modes whose weakest direction is observed far less than the tensor is."""
    modes = [mode for mode, rank in enumerate(model.ranks) if rank > 1]
    if problem.observed == problem.entries or not modes:
        return []
    whole = Estimate.of(model, scales, problem.slabs.dtype)
    seen, total = problem.slabs.sum(_energies, [_weakest(whole, mode) for mode in modes]).T
    unseen = seen < 0.3 * total * problem.observed / problem.entries
    return list(itertools.compress(modes, unseen))


def _weakest(whole: Estimate, mode: int) -> Estimate:
    factors = [u[:, -1:] if n == mode else u for n, u in enumerate(whole.factors)]
    return Estimate(whole.core.take([-1], mode), factors)


def _energies(slab: Slab, parts: list[Estimate]) -> Array:
    data = slab["data"]
    observed = ~np.isnan(data.ravel())
    sums = []
    for part in parts:
        squares = np.abs(part.expand(slab, slab.scratch.like(data, "Z0")).ravel()) ** 2
        sums.append((squares.sum(where=observed), squares.sum()))
    return np.array(sums, float)
