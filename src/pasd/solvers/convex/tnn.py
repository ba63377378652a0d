"""Robust PCA by the tensor nuclear norm (Lu, Feng, Chen, Liu, Lin and Yan).

    minimise  ‖L‖_TNN + λ ‖E‖₁   subject to  T = L + E,      λ = 1/√(max(n₁, n₂) n₃).

‖L‖_TNN is the mean nuclear norm of the n₃ slices of L's Fourier transform along the tubes, and its
proximal map is the SVT of each slice. Divided by λ, the problem has the form of PASD's with one
norm, of weight 1/λ, so the two share the rest of the ADMM. The state is L, X = T − E, and
G = X + Y/μ.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.sweeps import admm_sweep
from pasd.solvers.convex.fourier_slices import TUBES, rows_of, thresholded
from pasd.solvers.convex.initialisation import fill_clipped
from pasd.solvers.convex.schedules import Adaptive, Schedule, relative_residuals
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem


class Tnn:
    """The ADMM, on slabs in the `tubal_layout`. Both axes of the slices report the tubal rank."""

    def __init__(self, problem: Problem, schedule: Schedule) -> None:
        slabs, settings = problem.slabs, problem.settings
        rows, tubes, self.full_rank = slabs.shape
        self.problem, self.schedule = problem, schedule
        self.weight = max(settings.weights.values(), default=math.sqrt(rows * tubes))
        self.bound = min([self.full_rank, *settings.bounds.values()])
        self.values: Array = np.empty(0)  # L's largest k-th singular value at any frequency
        self.error = 0.0

        slabs.allocate("L", "X", "G")
        slabs.sum(fill_clipped, "data", ["X", "G"], problem.ceiling)
        largest = float(thresholded(slabs, "G", level=1.0, rank=0)[1].max())
        schedule.mu = schedule.start * self.weight / largest

    def step(self) -> Step:
        problem, schedule = self.problem, self.schedule
        level, rho = self.weight / schedule.mu, schedule.ratio()
        slices, spectra = thresholded(problem.slabs, "G", level, self.bound)
        self.values = spectra.max(axis=0)[: self.bound] - level
        scalars = 1 / schedule.mu, 1 / rho, schedule.tol, schedule.relaxation
        sums = problem.slabs.sum(_update, slices, scalars)
        schedule.mu *= rho

        rank = self._rank_above(0.0)
        saturated = rank == self.bound < self.full_rank
        residuals, norm = relative_residuals(sums, 1, problem.typical, saturated)
        self.error = max(residuals.primal, residuals.change, problem.epsilon) * norm
        ranks = dict.fromkeys(problem.settings.modes, rank)
        return Step(residuals.primal, residuals.change, ranks, schedule.record(residuals))

    def finish(self) -> Fit:
        slabs, modes = self.problem.slabs, self.problem.settings.modes
        slabs.release("G")
        rank = self._rank_above(self.error * math.sqrt(slabs.shape[TUBES]))  # by Parseval
        return Fit(
            split=_split,
            ranks=dict.fromkeys(modes, rank),
            accuracy=self.error / math.sqrt(self.problem.entries),
            parameters=rank * (slabs.shape[0] + self.full_rank - rank) * slabs.shape[TUBES],
            converged=self.schedule.converged(),
            saturated=rank == self.bound < self.full_rank,
            weights=dict.fromkeys(modes, self.weight),
        )

    def _rank_above(self, error: float) -> int:
        return int(np.sum(self.values > error))


def tnn(problem: Problem) -> Tnn:
    return Tnn(problem, Adaptive(problem.tolerance(4e-7), start=1.3))


def _update(slab: Slab, slices: Array, scalars: tuple[float, ...]) -> tuple[float, ...]:
    slab["L"][...] = rows_of(slices, slab)
    data, clean, target, fit = (slab[name].ravel() for name in ("data", "X", "G", "L"))
    return admm_sweep(data, clean, (target,), (fit,), *map(data.real.dtype.type, scalars))


def _split(slab: Slab) -> tuple[Array, Array]:
    return slab["L"], slab["data"] - slab["X"]
