"""Rank sparsity tensor decomposition (Li, Yan, Zhou and Yang): block descent on

    Σ_n  a/2 ‖L − M_n‖² + b/2 ‖S − N_n‖² + g/2 ‖T − M_n − N_n‖² + λ_n ‖M_n,(n)‖_* + η ‖N_n‖₁.

The method leaves its constants to the user. Here λ_n are those of Jiang and Ng, η = 1/N, and
a = b = g = μ is raised whenever the descent has slowed, so that the minimiser tends to SNN's.
"""

import math
from functools import partial
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.sweeps import shrink_towards
from pasd.solvers.convex.initialisation import (
    fill_clipped,
    first_power_step,
    least_penalty,
    random_basis,
)
from pasd.solvers.convex.pasd import paper_weights
from pasd.solvers.convex.subspace import Subspace, cross_all, mean_fit, mean_of, project_all
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem


class Rstd:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.weights = problem, paper_weights(problem)
        self.subspaces = [
            Subspace(n, f"G{n}", random_basis(problem, n, problem.entries, problem.slabs.dtype))
            for n in self.weights
        ]
        self.mu = self.error = 0.0
        self.iteration = 0
        names = [name for space in self.subspaces for name in (space.target, _clean(space))]
        problem.slabs.allocate(*names)
        problem.slabs.sum(fill_clipped, "data", names, problem.ceiling)
        first_power_step(problem, self.subspaces)

    def step(self) -> Step:
        slabs, count = self.problem.slabs, len(self.subspaces)
        self.iteration += 1
        project_all(slabs, self.subspaces)
        self.mu = self.mu or least_penalty(self.subspaces, self.weights)
        ranks = {
            space.mode: space.threshold(self.weights[space.mode] / (2 * self.mu), slabs.dtype)
            for space in self.subspaces
        }
        sums, crosses = slabs.sum(_descend, self.subspaces, 1 / (2 * self.mu * count))
        for space, cross in zip(self.subspaces, crosses, strict=True):
            space.power_step(cross)

        misfit, change, size = map(math.sqrt, sums / count)
        size = max(size, self.problem.typical)
        # The test for a slowed descent loosens with each iteration, so that every run ends.
        self.mu *= 1.2 if change < misfit * 0.03 * 1.005**self.iteration else 1.0
        self.error = max(misfit, change, self.problem.epsilon * size)
        done = self.error < self.problem.tolerance(1e-6) * size
        return Step(misfit / size, change / size, ranks, done)

    def finish(self) -> Fit:
        self.problem.slabs.release(*(space.target for space in self.subspaces))
        return Fit(
            split=partial(_split, subspaces=self.subspaces),
            ranks={space.mode: space.rank_above(self.error) for space in self.subspaces},
            accuracy=self.error / math.sqrt(self.problem.entries),
            weights=self.weights,
        )


def _clean(space: Subspace) -> str:
    """Return the name of the slabs' array T − N_n."""
    return f"T-N{space.mode}"


def _descend(slab: Slab, subspaces: list[Subspace], threshold: float) -> tuple[Array, Any]:
    """Update each N_n, and leave (L + T − N_n)/2 as the matrix whose SVT is the next M_n."""
    data = slab["data"]
    consensus = np.mean([slab[_clean(space)] for space in subspaces], axis=0)  # T − S: S = mean N_n
    fits = [space.expand(slab, slab.scratch.like(data, f"Z{space.mode}")) for space in subspaces]
    low_rank, sums = sum(fits) / len(fits), np.zeros(3)
    for space, fit in zip(subspaces, fits, strict=True):
        clean, previous = (consensus + fit) / 2, slab[_clean(space)]
        shrink_towards(clean.ravel(), data.ravel(), data.real.dtype.type(threshold))
        sums += [np.vdot(part, part).real for part in (clean - fit, clean - previous, clean)]
        previous[...] = clean
        slab[space.target][...] = (low_rank + clean) / 2
    return sums, cross_all(slab, subspaces)


def _split(slab: Slab, subspaces: list[Subspace]) -> tuple[Array, Array]:
    sparse = mean_of([slab["data"] - slab[_clean(space)] for space in subspaces])
    return mean_fit(slab, subspaces), sparse
