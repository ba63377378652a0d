"""The stages of the default method, as one solver.

1. The descent runs until it is exact or stalls. An exact fit for which it was valid is the answer.
2. Its fit is settled under the full model. If the descent was not valid, rival starts compete.
3. The winner checks itself.
"""

import math
from dataclasses import replace
from functools import partial

from pasd.solvers.loop import Fit, Step
from pasd.solvers.noise import ERROR_PEAK
from pasd.solvers.problem import Problem
from pasd.solvers.tucker import split
from pasd.solvers.tucker.descent.solver import REACH, Descent
from pasd.solvers.tucker.doubts import doubts
from pasd.solvers.tucker.em import Candidate
from pasd.solvers.tucker.envelope import noise_of_nothing
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.path import CAUCHY, GAUSS, Path, Start
from pasd.solvers.tucker.search import Search
from pasd.solvers.tucker.tails import Tails
from pasd.solvers.tucker.validity import has_faint_slices, is_even, is_exact_by_chance

_REDUNDANCY = 3  # observed entries for each parameter, below which an exact fit may be chance


class TuckerSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.descent = problem, Descent(problem)
        # A matrix has one rank, and its longer mode is the cheaper to leave free.
        self.modes = problem.settings.modes if len(problem.slabs.shape) > 2 else (1,)
        self.search: Search | None = None

    def step(self) -> Step:
        problem, descent, search = self.problem, self.descent, self.search
        if search is None:
            residual = descent.clip.level * math.sqrt(problem.entries) / descent.size
            if stopped := descent.step():
                self.search = self._first_search()
            done = stopped and not self.search
            return Step(residual, descent.error / descent.size, descent.ranks(), done)

        before, done = self._best(search), not search.advance(problem)
        fit = self._best(search)
        change = (
            min((before.length - fit.length) / problem.observed, 1.0) if before and fit else 1.0
        )
        if done:
            fit = search.finalists[0] = _polished(problem, search.finalists[0])
        residual = min(fit.noise.typical / problem.typical, 1.0) if fit else 1.0
        return Step(residual, change, self._ranks(fit.model) if fit else descent.ranks(), done)

    def finish(self) -> Fit:
        problem, fit = self.problem, self.search and self._best(self.search)
        if not (self.search and fit):
            return self._fit_of_descent()
        model, noise, ranks = fit.model, fit.noise, self._ranks(fit.model)
        bounds = problem.settings.bounds.items()
        reached = any(ranks[n] == bound < min(problem.unfolding(n)) for n, bound in bounds)
        low = model.astype(problem.slabs.dtype)
        rivals = [rival.model for rival in self.search.finalists if rival is not fit]
        return Fit(
            split=partial(split.by_noise, model=low, noise=noise, posteriors=fit.posteriors),
            ranks=ranks,
            accuracy=noise.floor,
            noise=0.0 if noise.is_exact else noise.typical,
            threshold=noise.threshold,
            profile=noise.profile(),
            saturated=reached and not noise.is_exact,
            doubts=tuple(doubts(problem, fit, rivals)),
            method="tucker",
        )

    def _fit_of_descent(self) -> Fit:
        descent, model = self.descent, self.descent.tucker(self.modes)
        low, threshold = model.astype(self.problem.slabs.dtype), self._threshold()
        return Fit(
            split=partial(split.by_threshold, model=low, threshold=threshold),
            ranks=self._ranks(model),
            accuracy=descent.error / math.sqrt(self.problem.entries),
            noise=0.0 if descent.exact else descent.clip.level,
            threshold=threshold,
            method="tucker",
        )

    def _threshold(self) -> float:
        """Beyond which the descent takes an entry of a typical slice for an outlier."""
        accuracy = self.descent.error / math.sqrt(self.problem.entries)
        return ERROR_PEAK * accuracy if self.descent.exact else REACH * self.descent.clip.level

    def _first_search(self) -> Search | None:
        """None if the descent's fit needs no more."""
        problem, descent = self.problem, self.descent
        model = descent.tucker(self.modes)
        valid = _REDUNDANCY * model.parameters < problem.observed
        valid = valid and is_even(problem.slabs, model, self._threshold())
        exact = descent.exact and not has_faint_slices(model)
        if valid and exact and not is_exact_by_chance(problem, model):
            return None

        structures = [] if valid else [self.modes]
        if problem.settings.finds_modes and len(model.shape) > 2:
            structures += [(n,) for n in self.modes]
        starts = [Start(modes, freedom) for modes in structures for freedom in (GAUSS, CAUCHY)]
        nothing = noise_of_nothing(problem)
        tails = Tails(nothing.tails.dimension)
        noise = replace(nothing, slices=descent.log_variances(), tails=tails)
        path = Path(Candidate(model, noise, [])) if model.core.any() else None
        return Search(nothing, path, starts, doubt=not valid)

    @staticmethod
    def _best(search: Search) -> Candidate | None:
        """The leader, or until there is one, the first fit under the full model."""
        path = search.path
        return search.leader or (path.last if path and path.fitted and not path.starting else None)

    def _ranks(self, model: Tucker) -> dict[int, int]:
        ranks = model.ranks if model.core.any() else dict.fromkeys(model.ranks, 0)
        is_matrix = model.core.ndim == 2
        return dict.fromkeys(self.problem.settings.modes, ranks[1]) if is_matrix else ranks


def _polished(problem: Problem, fit: Candidate) -> Candidate:
    """Noise well below that of rounding shows that L lies on the data's grid, and may be exact."""
    if not problem.quantum or fit.noise.typical > fit.noise.floor / 2:
        return fit
    # A mode of nearly full rank has lost only its directions that are fainter than a step.
    model = fit.model
    full = [n for n, rank in model.ranks.items() if rank > 0.75 * model.shape[n]]
    if problem.settings.finds_modes and len(full) < len(model.ranks):
        model = model.freed(full)
    exact = Path(Candidate(model, fit.noise.off_the_grid(), [])).followed(problem, None)
    found = exact.noise.is_exact and not is_exact_by_chance(problem, exact.model)
    return exact if found else fit
