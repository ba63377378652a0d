"""Higher-order RPCA (Goldfarb and Qin): the SNN iteration with their weights and a fixed μ.

They take λ_n = 4 √max I_n and μ = 1 / (10 std T). Their objective is ours divided by λ_n, so on
our scale that penalty is λ_n μ.
"""

import math
from functools import partial

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.products import as_double
from pasd.solvers.convex.pasd import Pasd, full_ranks
from pasd.solvers.convex.schedules import Schedule
from pasd.solvers.problem import Problem


def horpca(problem: Problem) -> Pasd:
    default = 4 * math.sqrt(max(problem.slabs.shape))
    weights = problem.settings.weights or dict.fromkeys(problem.settings.modes, default)
    moments = partial(problem.slabs.sum, _moments, max(problem.ceiling, problem.top))
    mean = moments(0.0)[0] / problem.observed
    deviation = math.sqrt(moments(mean)[1].real / problem.observed)
    # A fixed penalty converges slowly, so the default tolerance is looser than the other methods'.
    mu = max(weights.values()) / (10 * (deviation or problem.typical))
    return Pasd(problem, weights, full_ranks(problem), Schedule(problem.tolerance(3e-4), mu=mu))


def _moments(slab: Slab, ceiling: float, centre: complex) -> Array:
    """Return the sum and the sum of squares about `centre`, of the entries up to `ceiling`."""
    data = slab["data"]
    centred = as_double(data[np.abs(data) <= ceiling]) - centre
    return np.array([centred.sum(), np.sum(np.abs(centred) ** 2)])
