"""Data whose spectrum falls smoothly into the noise, as that of scans and films does.

Its best model is so large that a product with it is dear, and it is no better than its neighbours.
The descent has found where larger ranks stop paying, so they are only pruned. Nearly all the
parameters are in the core, and a factor's row has thousands of entries to fix it, so the factors
are kept. The whole search is made only if little is left after pruning, if a rival start clearly
beats this fit, or if it holds what may be a block of damage.
"""

from dataclasses import replace

from pasd.solvers.problem import Problem
from pasd.solvers.tucker.blocks import Core
from pasd.solvers.tucker.em import Candidate, reweigh, weighted
from pasd.solvers.tucker.length import data_length
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.path import Path, Start
from pasd.solvers.tucker.pruning import factors_length, pruned, without_a_block
from pasd.solvers.tucker.regression import regress
from pasd.solvers.tucker.screening import screened
from pasd.solvers.tucker.search import Search

_LARGE_CORE = 2**16
_CORE_SHARE = 0.8  # of the parameters
_SWEEPS = 3
_GAIN_TO_COME = 2.0  # times that of the last sweep, as each gains two thirds of the one before
_CLEAR_LEAD = 0.1  # nats for each entry: one approximation is not given up for its like


def is_mostly_core(model: Tucker) -> bool:
    return model.core.size > max(_LARGE_CORE, _CORE_SHARE * model.parameters)


def high_rank_search(
    problem: Problem, first: Candidate, nothing: Noise, starts: list[Start]
) -> Search:
    fit, white = _settle_core(problem, first.model, first.noise)
    handicap = _GAIN_TO_COME * fit.pace + _CLEAR_LEAD * problem.observed
    suspect = not is_mostly_core(fit.model) or without_a_block(white, fit.noise.scales)
    if suspect or screened(problem, starts, nothing, fit, handicap):
        return Search(nothing, Path(Candidate(fit.model, fit.noise, [])), starts, doubt=True)
    return Search(nothing, None, [], doubt=False, finalists=[fit])


def _settle_core(problem: Problem, model: Tucker, noise: Noise) -> tuple[Candidate, Tucker]:
    """Expectation maximisation for the core and the noise, within the factors' spans.

    Also returns the model from which the last sweep began, whitened and ordered.
    """
    slabs = problem.slabs
    with weighted(slabs):
        evidence = reweigh(slabs, model, noise, [])
        for sweep in range(_SWEEPS):
            scales = noise.scales
            with problem.all_cores():
                white = model._replace(core=model.core.astype(slabs.dtype)).over(scales).ordered()
            if sweep == _SWEEPS - 1:  # by now the noise is known well enough
                white = pruned(white, evidence.weight)
            model, posterior = regress(slabs, white.times(scales), Core(), scales)
            before, evidence = evidence, reweigh(slabs, model, noise, [posterior])
            noise = noise.refitted(evidence)
            noise = replace(noise, tails=noise.tails.refitted(evidence.histogram))
    factors = noise.tails.dimension / 2 * factors_length(white, evidence.weight)
    posterior = posterior._replace(length=posterior.length + factors)
    length, clustered = data_length(slabs, model, noise)
    pace = max(before.surprise - evidence.surprise, 0.0)
    fit = Candidate(model, noise, [posterior], length, clustered, pace=pace)
    return fit._replace(length=length + fit.overhead), white
