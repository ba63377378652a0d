"""The search for the shortest code, over starts, ranks and low-rank modes.

The likelihood has rival optima: large entries may be peaks or gross errors. So after the descent's
fit, the ranks grow from nothing twice: by least squares, which believes every entry, and with
Cauchy's tails, which believe only the majority. Last, the leader is challenged. What it takes for
structure or for noise is tried as damage, and what may live only in the gaps is tried as nothing.
"""

from collections.abc import Iterator
from dataclasses import dataclass, field

from pasd.solvers.problem import Problem
from pasd.solvers.tucker.em import Candidate
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.path import CAUCHY, HIGHEST_RIVAL, Path, Start, alike
from pasd.solvers.tucker.pruning import (
    without_a_block,
    without_a_small_component,
    without_faint_directions,
)
from pasd.solvers.tucker.screening import screened
from pasd.solvers.tucker.split import Thresholded

_SLACK = 1.0  # nats for each clustered outlier: their code is crude, and a better one may exist


@dataclass
class Search:
    """Follows one path after another, a move at a time.

    `rough` is the answer until there is a fit under the full model, and `nothing` is the noise if
    L = 0. `finalists` are the leader and the ends of paths that score like it. A leader is
    challenged only if there is `doubt`.
    """

    rough: Thresholded | None
    nothing: Noise
    path: Path | None
    starts: list[Start]
    doubt: bool
    screened: bool = False
    challenges: list[Path] = field(default_factory=list)
    finalists: list[Candidate] = field(default_factory=list)

    @property
    def leader(self) -> Candidate | None:
        return self.finalists[0] if self.finalists else None

    @property
    def best(self) -> Candidate | None:
        """The leader, or until there is one, the first fit under the full model."""
        path = self.path
        return self.leader or (path.last if path and path.fitted and not path.starting else None)

    @property
    def answer(self) -> Candidate | Thresholded:
        answer = self.best or self.rough
        assert answer, "the rough fit is dropped only for a better one"
        return answer

    def advance(self, problem: Problem) -> bool:
        """Make one move. Returns false once there is no path left to follow."""
        if self.best:
            self.rough = None
            problem.make_room_for(self.best.model.core.size)
        if self.path and self.path.advance(problem, self.leader):
            return True
        if self.path:
            self._conclude(problem, self.path.last)
        if not self.screened:
            self.starts = screened(problem, self.starts, self.nothing, self.leader)
            self.screened = True
        if self.starts:
            self.path = self.starts.pop(0).path(self.nothing)
        else:
            self.path = self.challenges.pop(0) if self.challenges else None
        return self.path is not None

    def _conclude(self, problem: Problem, end: Candidate) -> None:
        before = self.leader
        ranked = sorted([*self.finalists, end], key=lambda fit: fit.length)
        self.finalists = [fit for fit in ranked if _contends(fit, ranked[0])]
        if self.doubt and not (before and alike(before.length, end)):
            self.challenges = list(self._challenges(problem, end))

    def _challenges(self, problem: Problem, leader: Candidate) -> Iterator[Path]:
        model, noise = leader.model, leader.noise
        white = model.over(noise.scales).ordered()
        smaller = without_faint_directions(white) if problem.observed < problem.entries else []
        if max(model.ranks.values()) < HIGHEST_RIVAL:
            smaller += without_a_small_component(white, noise.scales)
        for rest in smaller + without_a_block(white, noise.scales):
            yield Start(tuple(model.ranks), CAUCHY).path(self.nothing, rest.times(noise.scales))
        if quieter := noise.evened():
            yield Path(Candidate(model, quieter, []))


def _contends(fit: Candidate, leader: Candidate) -> bool:
    return alike(fit.length - _SLACK * max(fit.clustered - leader.clustered, 0), leader)
