"""The answer of every method when all that is observed is zero, and there is no scale to set."""

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem


class Zero:
    def __init__(self, problem: Problem) -> None:
        self.ranks = dict.fromkeys(problem.settings.modes, 0)

    def step(self) -> Step:
        return Step(0.0, 0.0, self.ranks, done=True)

    def finish(self) -> Fit:
        return Fit(_zeros, self.ranks, 0.0, dict.fromkeys(self.ranks, 1.0), noise=0.0)


def _zeros(slab: Slab) -> tuple[Array, Array]:
    return np.zeros_like(slab["data"]), np.zeros_like(slab["data"])
