"""Starts compete on a part of a large tensor, so that only those that matter run on all of it."""

import math

from pasd._types import Array
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.doubts import disagreement
from pasd.solvers.tucker.em import Candidate
from pasd.solvers.tucker.length import data_length
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, parameters
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.path import Start
from pasd.solvers.tucker.subtensors import drawn_slices, sub_problem

_OBSERVED = 2**16  # entries in the part
_LEAST_SAVING = 3  # a tensor that is fewer times its part is searched whole
_MOST_KEPT = 2


def screened(
    problem: Problem,
    starts: list[Start],
    nothing: Noise,
    leader: Candidate | None,
    handicap: float = 0.0,
) -> list[Start]:
    """The starts that could overtake the leader, or rival it with another answer.

    They must do so by the `handicap`, in nats.
    """
    starts = [start for start in starts if start.path(nothing).may_grow(problem, leader)]
    slabs, wanted = problem.slabs, _OBSERVED * problem.entries / problem.observed
    if not starts or problem.entries <= _LEAST_SAVING * wanted:
        return starts
    entries = min(wanted, slabs.room / BYTES_PER_PARAMETER)
    chosen = drawn_slices(slabs.shape, entries, problem.settings.seed)
    with sub_problem(slabs, chosen, problem.settings) as part:
        if part is None:
            return starts
        best = own = leader and _restricted(leader, chosen, part, problem, handicap)
        lengths = {}
        for start in starts:
            end = start.path(nothing.at(chosen)).followed(part, best)
            if not end.posteriors:
                continue
            best = end if not best or end.length < best.length else best
            length = _scaled_length(end, part, problem)
            # `end` was fitted to these very entries, which flatters it by under a nat a parameter.
            lead = own.length - length if own else math.inf
            if lead > end.model.parameters or (
                own and lead > 0 and disagreement(part, end, own.model)
            ):
                lengths[start] = length
    return sorted(lengths, key=lengths.__getitem__)[:_MOST_KEPT]


def _restricted(
    fit: Candidate, chosen: list[Array], part: Problem, whole: Problem, handicap: float
) -> Candidate:
    """A fit of the whole, with the part's share of its length."""
    model, noise = fit.model.at(chosen).ordered(), fit.noise.at(chosen)
    share = part.observed / whole.observed
    length = data_length(part.slabs, model, noise)[0] + share * (fit.overhead - handicap)
    return Candidate(model, noise, [], length, int(share * fit.clustered))


def _scaled_length(fit: Candidate, part: Problem, whole: Problem) -> float:
    """The part's share of the length that a fit of it would have on the whole."""
    shape = whole.slabs.shape
    size = parameters(shape, [fit.model.ranks.get(n, side) for n, side in enumerate(shape)])
    share = part.observed / whole.observed * size / fit.model.parameters
    return fit.length - (1 - share) * fit.overhead
