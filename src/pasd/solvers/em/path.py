"""A path from one start through larger and larger models: what it proposes, and what it accepts."""

import logging
import math
from dataclasses import dataclass
from typing import Literal, NamedTuple

from pasd.solvers.em.loop import Candidate, fit_by_em
from pasd.solvers.em.model import Model
from pasd.solvers.em.noise import Noise
from pasd.solvers.problem import Problem
from pasd.solvers.tuning import FEW_SWEEPS, HIGHEST_RIVAL, HORIZON, MOST_SWEEPS, TIE

_log = logging.getLogger(__name__)


def is_as_short(length: float, best: Candidate) -> bool:
    """Return whether this code is no longer than the best one, or not by enough to matter."""
    return not length - best.length > TIE[0] * best.model.parameters + TIE[1]  # NaN ends a path


class Proposal(NamedTuple):
    """Where the next run of EM starts."""

    move: Literal["fit", "grow", "learn the tails"]
    model: Model
    noise: Noise
    sweeps: int = MOST_SWEEPS


@dataclass
class Path:
    """`gain` and `added` are the nats that the last move saved, and the parameters that it took."""

    name: str
    fit: Candidate
    gain: float = math.inf
    added: int = 0

    def advance(self, problem: Problem, leader: Candidate | None) -> bool:
        """Propose a move, fit it by EM, and accept or reject it. Return false if none is left."""
        if not (proposal := self._propose(problem, leader)):
            return False
        found = fit_by_em(problem, proposal.model, proposal.noise, proposal.sweeps)
        verdict = "accepted" if self._accept(proposal, found) else "rejected"
        facts = proposal.move, found.model.ranks, found.noise.typical, found.length, verdict
        _log.debug("%s: %s: ranks %s, noise %.3g, %.0f nats, %s", self.name, *facts)
        return True

    def _propose(self, problem: Problem, leader: Candidate | None) -> Proposal | None:
        """Converge first, then grow, and last let a start's fixed tails be learned."""
        fit, fixed = self.fit, self.fit.noise.tails.is_fixed
        hopeless = leader and fit.length - leader.length > HORIZON * fit.last_gain
        is_new = fit.model.parameters and not fit.is_fitted
        if not fit.converged and (is_new or not (fixed or hopeless)):
            return Proposal("fit", fit.model, fit.noise)
        if self.may_grow(problem, leader) and (larger := fit.model.grown(problem, fit.noise)):
            return Proposal("grow", larger, fit.noise)
        if fixed and fit.is_fitted:
            return Proposal("learn the tails", fit.model, fit.noise.with_mixture(), FEW_SWEEPS)
        return None

    def _accept(self, proposal: Proposal, found: Candidate) -> bool:
        """A larger model must shorten the code. Further sweeps count even if they lengthen it,
        since while the noise still falls, the cost of L lags behind and the code is too short."""
        last = self.fit
        if proposal.move == "learn the tails":
            self.fit, self.gain, self.added = found, math.inf, 0
            return True
        self.gain = last.length - found.length
        self.added = found.model.parameters - last.model.parameters
        if accepted := self.gain > 0 or (proposal.move == "fit" and found.is_fitted):
            self.fit = found
        if is_as_short(last.length, found):
            # A fit that no longer gains has converged. If it had already, growth has failed.
            self.gain = 0.0 if last.converged or last.noise.tails.is_fixed else math.inf
            self.fit = self.fit._replace(converged=True)
        return accepted

    def may_grow(self, problem: Problem, leader: Candidate | None) -> bool:
        """Return whether a larger model is worth a try.

        Behind a leader, the residual variance is extrapolated linearly in the parameters. It must
        reach the leader's by `HIGHEST_RIVAL`, and within twice the size of the leader and its
        clustered outliers.
        """
        fit, model = self.fit, self.fit.model
        if self.gain <= 0 or not leader or fit.length <= leader.length:
            return self.gain > 0
        shape, ranks, highest = problem.slabs.shape, model.ranks, max(model.ranks.values())
        budget = 2 * (leader.model.parameters + leader.score.clustered)
        least = model.parameters_at(shape, {n: rank + 1 for n, rank in ranks.items()})
        if highest >= HIGHEST_RIVAL or least > budget:
            return False
        if self.added <= 0 or not highest:
            return True
        limits = {n: rank * HIGHEST_RIVAL // highest for n, rank in ranks.items()}
        moves = (min(budget, model.parameters_at(shape, limits)) - model.parameters) / self.added
        per_nat = 2 / (problem.observed * fit.noise.tails.dimension)  # of the log variance
        fall = moves * math.expm1(min(per_nat * self.gain, 1.0))
        return fall >= -math.expm1(per_nat * (leader.length - fit.length))
