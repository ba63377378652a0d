"""The default method: try the joint Tucker model, and other fits only while there is doubt.

A wide first clip suits structure of very uneven size, a tight one heavy or clustered damage, and
none at all clean data. PASD is convex, so it has no start to get wrong. Among exact splits the one
that takes the fewest numbers to write down wins; if there is none, the one that best predicts
held-out entries.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import numpy as np

from pasd.blocks.slabs import Slab
from pasd.solvers.convex.pasd import Pasd, pasd
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.model import parameters
from pasd.solvers.tucker.ranks import has_spikes
from pasd.solvers.tucker.solver import Tucker

# Above this many entries a first fit that is merely inexact stands: more fits would cost much, and
# with so much data they rarely differ.
_SMALL = 2**18
_TINY = 2**12  # here a fit can pass for exact by calling one entry of great leverage an outlier
_ATTEMPTS: list[Callable[[Problem], Tucker | Pasd]] = [
    Tucker,
    partial(Tucker, start=0.5),
    partial(Tucker, start=1.0),
    pasd,
]


class Candidate(NamedTuple):
    """`length` is the number of parameters and outliers if the split is exact, else infinite."""

    length: float
    score: float
    fit: Fit


class Auto:
    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        self.solver: Tucker | Pasd | None = None
        self.candidates: list[Candidate] = []

    def step(self) -> Step:
        self.solver = self.solver or _ATTEMPTS[len(self.candidates)](self.problem)
        step = self.solver.step()
        if not step.done:
            return step
        solver, self.solver = self.solver, None
        self.candidates.append(self._judged(solver))
        return step._replace(done=not self._in_doubt(solver))

    def finish(self) -> Fit:
        if self.solver is not None and not self.candidates:
            return self.solver.finish()
        return min(self.candidates, key=lambda candidate: candidate[:2]).fit

    def _in_doubt(self, solver: Tucker | Pasd) -> bool:
        if isinstance(solver, Pasd):
            return False
        small = self.problem.entries <= _SMALL
        if solver.exact and self.problem.entries <= _TINY:
            return self.candidates[-1].length > solver.model.parameters
        if solver.exact:
            return (small or len(self.candidates) == 1) and has_spikes(solver.plain(solver.model))
        return small or (len(self.candidates) == 1 and bool(self.candidates[0].fit.doubts))

    def _judged(self, solver: Tucker | Pasd) -> Candidate:
        problem, fit = self.problem, solver.finish()
        if isinstance(solver, Tucker):
            if not solver.exact:
                return Candidate(math.inf, solver.search.best, fit)
            size = solver.model.parameters
        else:
            fit, shape = replace(fit, method="pasd"), problem.slabs.shape
            size = parameters(shape, [fit.ranks.get(n, side) for n, side in enumerate(shape)])
        level = max(1e-4, 1000 * problem.epsilon) * problem.typical
        length = size + problem.slabs.sum(_count_misfits, fit, level)
        # An ℓ₁ fit passes through about as many entries as it has parameters, whatever the data.
        exact = isinstance(solver, Tucker) or length < (0.8 if size else 0.1) * problem.observed
        return Candidate(length if exact else math.inf, math.inf, fit)


def _count_misfits(slab: Slab, fit: Fit, level: float) -> int:
    return int(np.count_nonzero(np.abs(slab["data"] - fit.split(slab)[0]) > level))
