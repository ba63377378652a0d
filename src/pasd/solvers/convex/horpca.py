"""Higher-order RPCA (Goldfarb and Qin): the SNN iteration with their weights and a fixed μ.

They take λ_n = 4 √max I_n and μ = 1 / (10 std T). Their objective is ours divided by λ_n, so on
our scale that penalty is λ_n μ.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.products import widened
from pasd.solvers.convex.pasd import Pasd, full_ranks
from pasd.solvers.convex.schedules import Schedule
from pasd.solvers.problem import Problem


def horpca(problem: Problem) -> Pasd:
    default = 4 * math.sqrt(max(problem.slabs.shape))
    weights = problem.settings.weights or dict.fromkeys(problem.settings.modes, default)
    mean = problem.slabs.sum(_moments, 0.0)[0] / problem.observed
    deviation = math.sqrt(problem.slabs.sum(_moments, mean)[1].real / problem.observed)
    # A fixed penalty converges slowly, so the default tolerance is looser than the other methods'.
    mu = max(weights.values()) / (10 * (deviation or problem.typical))
    return Pasd(problem, weights, full_ranks(problem), Schedule(problem.tolerance(3e-4), mu=mu))


def _moments(slab: Slab, centre: complex) -> Array:
    centred = widened(slab["data"]) - centre
    return np.array([np.nansum(centred), np.nansum(np.abs(centred) ** 2)])
