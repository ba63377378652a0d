"""Matrix robust PCA of one unfolding D, by the inexact ALM of Lin, Chen and Ma.

    minimise  ‖A‖_* + λ ‖E‖₁   subject to  D = A + E,

with λ = 1/√max(m, n), μ₀ = 1.25/‖D‖₂ and ρ = 1.5. Divided by λ, this is the SNN problem for one
mode, with the weight 1/λ.
"""

import math

from pasd.solvers.convex.pasd import Pasd
from pasd.solvers.convex.schedules import Schedule
from pasd.solvers.problem import Problem


def rpca(problem: Problem) -> Pasd:
    (mode,) = problem.settings.modes
    return unfolding_rpca(problem, mode)


def unfolding_rpca(problem: Problem, mode: int) -> Pasd:
    sides = problem.unfolding(mode)
    weight = problem.settings.weights.get(mode, math.sqrt(max(sides)))
    schedule = Schedule(problem.tolerance(1e-7), start=1.25, rho=1.5)
    return Pasd(problem, {mode: weight}, {mode: min(sides)}, schedule, name=f"rpca {mode} ")
