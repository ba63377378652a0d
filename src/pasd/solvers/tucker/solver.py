"""The stages of the default method, as one solver.

1. A large tensor is tried from a sample. If that fit passes its check, it is the answer.
2. The descent runs until it is exact or stalls. An exact fit for which it was valid is the answer.
3. Its fit is settled under the full model. If the descent was not valid, rival starts compete.
   A model that is mostly core takes a shorter way.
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
from pasd.solvers.tucker.high_rank import HighRank, is_mostly_core
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.path import CAUCHY, GAUSS, Path, Start
from pasd.solvers.tucker.sampled.fit import sampled_fit
from pasd.solvers.tucker.search import Search
from pasd.solvers.tucker.split import Thresholded
from pasd.solvers.tucker.validity import (
    has_faint_slices,
    is_even,
    is_exact_by_chance,
    is_localised,
    scattering,
)

_REDUNDANCY = 3  # observed entries for each parameter, below which an exact fit may be chance


class TuckerSolver:
    """Each stage replaces the one before, whose models may be large."""

    def __init__(self, problem: Problem) -> None:
        self.problem = problem
        # A matrix has one rank, and its longer mode is the cheaper to leave free.
        self.modes = problem.settings.modes if len(problem.slabs.shape) > 2 else (1,)
        self.stage: Descent | Thresholded | HighRank | Search = Descent(problem)

    def step(self) -> Step:
        if isinstance(self.stage, Descent):
            return (not self.stage.iteration and self._sample()) or self._descend(self.stage)
        if isinstance(self.stage, HighRank):
            self.stage = self.stage.search(self.problem)
        assert isinstance(self.stage, Search), "a thresholded fit is the end"
        return self._advance(self.stage)

    def finish(self) -> Fit:
        match self.stage:
            case Search() as search:
                if isinstance(fit := search.answer, Candidate):
                    return self._by_noise(fit, search)
                return self._by_threshold(fit)
            case Descent() as descent:
                return self._by_threshold(descent.thresholded(self.modes))
            case HighRank() as high_rank:
                return self._by_threshold(high_rank.rough)
            case sampled:
                return self._by_threshold(sampled)

    def _sample(self) -> Step | None:
        if not (sampled := sampled_fit(self.problem)):
            return None
        self.stage, typical = sampled, self.problem.typical
        residual = min((sampled.noise or sampled.accuracy) / typical, 1.0)
        return Step(residual, sampled.accuracy / typical, sampled.model.ranks, True)

    def _descend(self, descent: Descent) -> Step:
        residual = descent.clip.level * math.sqrt(self.problem.entries) / descent.size
        if stopped := descent.step():
            self.stage = self._first_search(descent) or descent
        elif descent.levelled:
            self.stage = self._high_rank(descent) or descent
        done = stopped and self.stage is descent
        return Step(residual, descent.error / descent.size, descent.ranks(), done)

    def _advance(self, search: Search) -> Step:
        problem = self.problem
        before, done = search.best, not search.advance(problem)
        if not (fit := search.best):
            return Step(1.0, 1.0, self._ranks(search.answer.model), done)
        change = min((before.length - fit.length) / problem.observed, 1.0) if before else 1.0
        if done:
            fit = search.finalists[0] = _polished(problem, search.finalists[0])
        residual = min(fit.noise.typical / problem.typical, 1.0)
        return Step(residual, change, self._ranks(fit.model), done)

    def _by_noise(self, fit: Candidate, search: Search) -> Fit:
        problem = self.problem
        model, noise, ranks = fit.model, fit.noise, self._ranks(fit.model)
        bounds = problem.settings.bounds.items()
        reached = any(ranks[n] == bound < min(problem.unfolding(n)) for n, bound in bounds)
        low = model.astype(problem.slabs.dtype)
        rivals = [rival.model for rival in search.finalists if rival is not fit]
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

    def _by_threshold(self, fit: Thresholded) -> Fit:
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

    def _first_search(self, descent: Descent) -> Search | None:
        """None if the descent's fit needs no more."""
        problem, rough = self.problem, descent.thresholded(self.modes)
        model = rough.model
        valid = _REDUNDANCY * model.parameters < problem.observed
        valid = valid and is_even(problem.slabs, model, rough.threshold)
        exact = descent.exact and not has_faint_slices(model)
        if valid and exact and not is_exact_by_chance(problem, model):
            return None

        noise, nothing = self._noises(descent, model)
        path = Path(Candidate(model, noise, [])) if model.core.any() else None
        return Search(rough, nothing, path, self._starts(valid), doubt=not valid)

    def _high_rank(self, descent: Descent) -> HighRank | None:
        """None if the descent is to go on: its steps are cheap, or it may yet be exact."""
        problem, rough = self.problem, descent.thresholded(self.modes)
        if not is_mostly_core(rough.model):
            return None
        gaps, outliers = scattering(problem.slabs, rough.model, rough.threshold)
        if not gaps or (outliers and not is_localised(rough.model)):
            return None
        return HighRank(rough.model, *self._noises(descent, rough.model), self._starts(valid=False))

    def _noises(self, descent: Descent, model: Tucker) -> tuple[Noise, Noise]:
        """That of the descent's `model`, and that if L = 0."""
        self.problem.slabs.make_room(self.problem.is_large(model.core.size))
        nothing = noise_of_nothing(self.problem)
        return noise_of_descent(descent, nothing), nothing

    def _starts(self, valid: bool) -> list[Start]:
        structures = [] if valid else [self.modes]
        if self.problem.settings.finds_modes and len(self.problem.slabs.shape) > 2:
            structures += [(n,) for n in self.modes]
        return [Start(modes, freedom) for modes in structures for freedom in (GAUSS, CAUCHY)]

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
