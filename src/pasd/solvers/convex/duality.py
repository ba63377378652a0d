"""Bounds on the optimum of the convex problem  min Σ_n λ_n ‖X_(n)‖_* + ‖T − X‖₁.

If ‖Y_n,(n)‖₂ ≤ λ_n for each n, and ΣY_n is at most 1 in modulus and zero where T is missing, then
Re⟨ΣY_n, T⟩ is at most the optimum. The multipliers of a finished solve are too rough for this:
its large penalty favours the primal iterate. So a separate run of the full-rank ADMM, with the
penalty set for the dual, supplies them.
"""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.hosvd import unfolding_svd
from pasd.linalg.products import gram
from pasd.linalg.spectral import spectrum
from pasd.solvers.convex.pasd import Pasd, full_ranks
from pasd.solvers.convex.schedules import Residuals, Schedule
from pasd.solvers.loop import Solver
from pasd.solvers.problem import Problem

_CHECK_EVERY = 10


@dataclass
class Balanced(Schedule):
    """Residual balancing: μ keeps the primal and dual residuals within a factor of 3."""

    def record(self, residuals: Residuals) -> bool:
        primal, dual = residuals.primal, residuals.dual
        self.rho = 1.3 if primal > 3 * dual else 1 / 1.3 if dual > 3 * primal else 1.0
        return super().record(residuals)


def objective(data: Array, low_rank: Array, weights: dict[int, float]) -> float:
    """Return the objective at X = low_rank, which is an upper bound on the optimum."""
    total = np.nansum(np.abs(data - low_rank))
    for axis, weight in weights.items():
        total += weight * unfolding_svd(low_rank, axis)[0].sum()
    return float(total)


def lower_bound(problem: Problem, goal: float, max_iter: int) -> float:
    """Return the best dual value found, stopping at `goal`. The slabs must be in memory."""
    if not problem.typical:
        return 0.0
    solver = Pasd(problem, problem.settings.weights, full_ranks(problem), Balanced(1e-10))
    return best_dual(solver, lambda: problem.unit * _dual_value(solver), goal, max_iter)


def best_dual(solver: Solver, dual_value: Callable[[], float], goal: float, max_iter: int) -> float:
    """Step the solver until `dual_value` reaches `goal`, and return its largest value."""
    best = 0.0
    for iteration in range(1, max_iter + 1):
        last = solver.step().done or iteration == max_iter
        if last or iteration % _CHECK_EVERY == 0:
            best = max(best, dual_value())
            if last or best >= goal:
                break
    return best


def _dual_value(solver: Pasd) -> float:
    """Return the dual objective at the solver's multipliers, scaled to be feasible."""
    value, peaks, parts = solver.problem.slabs.sum(_multipliers, solver)
    infeasibility = max(peaks)
    for mode, weight in solver.weights.items():
        multiplier = np.concatenate(parts[mode])
        rows, columns = solver.problem.unfolding(mode)
        # Only mode 0 can be tall, and then the Gram matrix of its transpose is the small one.
        small = gram(multiplier.reshape(rows, -1), 1) if rows > columns else gram(multiplier, mode)
        infeasibility = max(infeasibility, spectrum(small)[0][0] / weight)
    return float(value / infeasibility) if infeasibility else 0.0


def _multipliers(slab: Slab, solver: Pasd) -> tuple[float, list[float], dict[int, list[Array]]]:
    """Return the slab's Re⟨ΣY_n, T⟩, its largest |ΣY_n| and its Y_n, each divided by μ."""
    parts = {space.mode: slab[space.target] - slab[solver.clean] for space in solver.subspaces}
    missing = np.isnan(slab["data"])
    total = np.sum(list(parts.values()), axis=0)
    next(iter(parts.values()))[missing] -= total[missing]  # it is zero there only up to rounding
    total[missing] = 0
    value = np.vdot(total, np.nan_to_num(slab["data"])).real
    return value, [np.abs(total).max()], {mode: [part] for mode, part in parts.items()}
