"""The stages of the default method, as one solver.

1. A large tensor is tried from a sample. If that fit passes its check, it is the answer.
2. The descent runs until it is exact or stalls. An exact fit for which it was valid is the answer.
3. Its fit is settled under the full model. If the descent was not valid, rival starts compete.
4. The winner checks itself.
"""

import math
from functools import partial

from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem
from pasd.solvers.tucker import split
from pasd.solvers.tucker.descent.solver import Descent
from pasd.solvers.tucker.doubts import doubts
from pasd.solvers.tucker.em import Candidate
from pasd.solvers.tucker.envelope import noise_of_descent, noise_of_nothing
from pasd.solvers.tucker.high_rank import high_rank_search, is_mostly_core
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.path import CAUCHY, GAUSS, Path, Start
from pasd.solvers.tucker.sampled.fit import sampled_fit
from pasd.solvers.tucker.search import Search
from pasd.solvers.tucker.validity import (
    has_faint_slices,
    is_even,
    is_exact_by_chance,
    is_localised,
    scattering,
)

_REDUNDANCY = 3  # observed entries for each parameter, below which an exact fit may be chance


class TuckerSolver:
    def __init__(self, problem: Problem) -> None:
        self.problem, self.descent = problem, Descent(problem)
        # A matrix has one rank, and its longer mode is the cheaper to leave free.
        self.modes = problem.settings.modes if len(problem.slabs.shape) > 2 else (1,)
        self.search: Search | None = None
        self.sampled: split.Thresholded | None = None

    def step(self) -> Step:
        problem, descent, search = self.problem, self.descent, self.search
        if not descent.iteration and (sampled := sampled_fit(problem)):
            self.sampled, level = sampled, sampled.noise or sampled.accuracy
            residual, change = level / problem.typical, sampled.accuracy / problem.typical
            return Step(min(residual, 1.0), change, sampled.model.ranks, True)
        if search is None:
            residual = descent.clip.level * math.sqrt(problem.entries) / descent.size
            if stopped := descent.step():
                self.search = self._first_search()
            elif descent.levelled:
                self.search = self._high_rank_search()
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
            return self._by_threshold(self.sampled or self.descent.thresholded(self.modes))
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
            low_rank=low.full_rows,
        )

    def _by_threshold(self, fit: split.Thresholded) -> Fit:
        low = fit.model.astype(self.problem.slabs.dtype)
        return Fit(
            split=partial(split.by_threshold, model=low, threshold=fit.threshold),
            ranks=self._ranks(fit.model),
            accuracy=fit.accuracy,
            noise=fit.noise,
            threshold=fit.threshold,
            method="tucker",
            low_rank=low.full_rows,
        )

    def _first_search(self) -> Search | None:
        """None if the descent's fit needs no more."""
        problem, descent = self.problem, self.descent
        model, threshold, *_ = descent.thresholded(self.modes)
        valid = _REDUNDANCY * model.parameters < problem.observed
        valid = valid and is_even(problem.slabs, model, threshold)
        exact = descent.exact and not has_faint_slices(model)
        if valid and exact and not is_exact_by_chance(problem, model):
            return None

        nothing = noise_of_nothing(problem)
        noise = noise_of_descent(descent, nothing)
        path = Path(Candidate(model, noise, [])) if model.core.any() else None
        return Search(nothing, path, self._starts(valid), doubt=not valid)

    def _high_rank_search(self) -> Search | None:
        """None if the descent is to go on: its steps are cheap, or it may yet be exact."""
        problem, (model, threshold, *_) = self.problem, self.descent.thresholded(self.modes)
        if not is_mostly_core(model):
            return None
        gaps, outliers = scattering(problem.slabs, model, threshold)
        if not gaps or (outliers and not is_localised(model)):
            return None
        nothing = noise_of_nothing(problem)
        first = Candidate(model, noise_of_descent(self.descent, nothing), [])
        return high_rank_search(problem, first, nothing, self._starts(valid=False))

    def _starts(self, valid: bool) -> list[Start]:
        structures = [] if valid else [self.modes]
        if self.problem.settings.finds_modes and len(self.problem.slabs.shape) > 2:
            structures += [(n,) for n in self.modes]
        return [Start(modes, freedom) for modes in structures for freedom in (GAUSS, CAUCHY)]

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
