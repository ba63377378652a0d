"""The sum of nuclear norms (Huang, Mu, Goldfarb and Wright).

    minimise  Σ_n λ_n ‖Z_n,(n)‖_* + ‖E‖₁   subject to  T = Z_n + E,  for each low-rank mode n.

With U_n = I the steps of PASD are the ADMM for this problem, with a full SVT of each unfolding.
"""

from pasd.solvers.convex.pasd import Pasd, chosen_schedule, chosen_weights, full_ranks
from pasd.solvers.problem import Problem


def snn(problem: Problem) -> Pasd:
    return Pasd(problem, chosen_weights(problem), full_ranks(problem), chosen_schedule(problem))
