"""Bounds on the optimum of  min w ‖X‖_TNN + ‖T − X‖₁,  found as in `duality.py`.

The dual of the tensor nuclear norm is the largest singular value at any frequency. If that of Y is
at most w, and Y is at most 1 in modulus and zero where T is missing, Re⟨Y, T⟩ is a lower bound.
"""

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.solvers.convex.duality import Balanced, best_dual
from pasd.solvers.convex.fourier_slices import slice_spectra, tubal_layout
from pasd.solvers.convex.tnn import Tnn
from pasd.solvers.problem import Problem


def objective(data: Array, low_rank: Array, weights: dict[int, float]) -> float:
    """Return the objective at X = low_rank. `weights` has w for both axes of the slices."""
    spectra = slice_spectra(tubal_layout(data.shape, weights).inward(low_rank))
    norm = spectra.sum(axis=1).mean()
    return float(max(weights.values()) * norm + np.nansum(np.abs(data - low_rank)))


def lower_bound(problem: Problem, goal: float, max_iter: int) -> float:
    """Return the best dual value found, stopping at `goal`. The slabs must be in memory."""
    if not problem.typical:
        return 0.0
    solver = Tnn(problem, Balanced(1e-10))
    return best_dual(solver, lambda: problem.unit * _dual_value(solver), goal, max_iter)


def _dual_value(solver: Tnn) -> float:
    """Return the dual objective at the solver's multiplier, scaled to be feasible."""
    value, parts = solver.problem.slabs.sum(_multiplier)
    multiplier = np.concatenate(parts)
    infeasibility = max(np.abs(multiplier).max(), slice_spectra(multiplier).max() / solver.weight)
    return float(value / infeasibility) if infeasibility else 0.0


def _multiplier(slab: Slab) -> tuple[float, list[Array]]:
    multiplier = np.where(np.isnan(slab["data"]), 0, slab["G"] - slab["X"])
    return np.vdot(multiplier, np.nan_to_num(slab["data"])).real, [multiplier]
