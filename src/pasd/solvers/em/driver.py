"""The algorithm: initialise, then follow one path after another, and keep the shortest code.

Each `step` is one iteration of the initialiser or one move of a path, so that a run can be watched,
stopped and saved between any two.
"""

import logging
from dataclasses import replace

from pasd.solvers.em.answer import answer_by_noise, answer_by_threshold, reported_ranks
from pasd.solvers.em.loop import Candidate
from pasd.solvers.em.model import Initialiser, Model, Start, Thresholded
from pasd.solvers.em.null import null_noise
from pasd.solvers.em.path import Path, is_as_short
from pasd.solvers.em.starts import Starts, is_admissible
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem
from pasd.solvers.tuning import CLUSTER_SLACK

_log = logging.getLogger(__name__)


class Driver:
    """`finalists` are the leader, and the ends of other paths that score nearly as well."""

    def __init__(self, problem: Problem, initialiser: Initialiser) -> None:
        self.problem = problem
        self.stage: Initialiser | Starts = initialiser
        self.initial: Thresholded[Model] | None = None
        self.paths: list[Path] = []
        self.finalists: list[Candidate] = []

    def step(self) -> Step:
        """Initialise, or propose, fit and judge one move."""
        if not isinstance(self.stage, Starts):
            step = self.stage.step()
            if step.done and (start := self.stage.start()):
                self._begin_search(start)
            return step._replace(done=step.done and not self.paths)

        problem, before = self.problem, self._best()
        if not self.paths[0].advance(problem, self._leader()):
            self._rank(self.paths.pop(0))
            self.paths = self.paths or self.stage.next_paths(problem, self._leader())
        return self._progress(before)

    def finish(self) -> Fit:
        """Describe the best fit so far, with the warnings that it calls for."""
        if best := self._best():
            return answer_by_noise(self.problem, best, [fit.model for fit in self.finalists[1:]])
        initial = self.initial if isinstance(self.stage, Starts) else self.stage.fit()
        assert initial, "it is dropped only for a better fit"
        return answer_by_threshold(self.problem, initial)

    def _begin_search(self, start: Start) -> None:
        self.problem.slabs.make_room(self.problem.is_large(start.fit.model.size))
        null = null_noise(self.problem)
        noise = replace(null, slices=start.log_variances).with_mixture()
        self.stage, self.initial = Starts(null, start.rivals, start.trusted), start.fit
        if any(start.fit.model.ranks.values()):
            self.paths = [Path("initial fit", Candidate(start.fit.model, noise))]
        else:
            self.paths = self.stage.next_paths(self.problem, None)

    def _rank(self, path: Path) -> None:
        """Put the end of a path among the finalists, and drop those that no longer contend."""
        if is_admissible(self.problem, path.fit):
            leader, *others = sorted([*self.finalists, path.fit], key=lambda fit: fit.length)
            self.finalists = [leader, *(fit for fit in others if _contends(fit, leader))]
        verdict = "leads" if path.fit is self._leader() else "loses"
        _log.debug("%s: ends at %.0f nats, and %s", path.name, path.fit.length, verdict)

    def _leader(self) -> Candidate | None:
        return self.finalists[0] if self.finalists else None

    def _best(self) -> Candidate | None:
        """Return the leader, or until there is one, the first fit under the full model."""
        fits = self.finalists or [path.fit for path in self.paths[:1]]
        return next((fit for fit in fits if fit.is_fitted and not fit.noise.tails.is_fixed), None)

    def _progress(self, before: Candidate | None) -> Step:
        problem, done = self.problem, not self.paths
        if not (best := self._best()):
            assert self.initial
            return Step(1.0, 1.0, reported_ranks(problem, self.initial.model), done)
        self.initial = None  # its model may be large
        change = min((before.length - best.length) / problem.observed, 1.0) if before else 1.0
        residual = min(best.noise.typical / problem.typical, 1.0)
        return Step(residual, change, reported_ranks(problem, best.model), done)


def _contends(fit: Candidate, leader: Candidate) -> bool:
    """Return whether a fit could be the shorter, given how crudely clusters are coded."""
    slack = CLUSTER_SLACK * max(fit.score.clustered - leader.score.clustered, 0)
    return is_as_short(fit.length - slack, leader)
