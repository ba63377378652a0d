"""The first Tucker fit, and whether it needs EM at all."""

import logging
import math

from pasd.solvers.em.diagnostics import is_exact_by_chance
from pasd.solvers.em.driver import Driver
from pasd.solvers.em.model import Model, Start, Thresholded
from pasd.solvers.loop import Step
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.descent.solver import Descent
from pasd.solvers.tucker.model import TuckerModel
from pasd.solvers.tucker.sampled.fit import sampled_fit
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tucker.validity import has_faint_slices, is_localised, scattering
from pasd.solvers.tuning import REDUNDANCY

_log = logging.getLogger(__name__)


def tucker_solver(problem: Problem) -> Driver:
    """Return the default method."""
    return Driver(problem, TuckerInitialiser(problem))


class TuckerInitialiser:
    """Tries a large tensor from a sample, and otherwise descends until it is exact or stalls.

    The spectrum of a scan or a film falls smoothly into the noise, so its best model is very large
    and little better than its neighbours. The descent then ends as soon as it levels off, with a
    `coarse` model.
    """

    def __init__(self, problem: Problem) -> None:
        self.problem, self.descent = problem, Descent(problem)
        # A matrix has one rank, and its longer mode is the cheaper to leave free.
        self.modes = problem.settings.modes if len(problem.slabs.shape) > 2 else (1,)
        self.sampled: Thresholded[TuckerModel] | None = None
        self.coarse = False

    def step(self) -> Step:
        problem, descent = self.problem, self.descent
        if not descent.iteration and (fit := sampled_fit(problem)):
            self.sampled, residual = fit, min((fit.noise or fit.accuracy) / problem.typical, 1.0)
            return Step(residual, fit.accuracy / problem.typical, fit.model.ranks, True)
        residual = descent.clip.level * math.sqrt(problem.entries) / descent.size
        done = descent.step()
        self.coarse = not done and descent.is_levelling_off and self._is_coarse()
        _log.debug("descent: ranks %s, clip %.3g", descent.ranks(), descent.clip.level)
        return Step(residual, descent.error / descent.size, descent.ranks(), done or self.coarse)

    def fit(self) -> Thresholded[TuckerModel]:
        return self.sampled or self.descent.fit(self.modes)

    def start(self) -> Start | None:
        if self.sampled:
            return None
        problem, fit = self.problem, self.fit()
        model = fit.model
        flaw = "is coarse" if self.coarse else self._flaw(model, fit.threshold)
        exact = self.descent.exact and not flaw and not has_faint_slices(model.tensor)
        exact = exact and not is_exact_by_chance(problem, model)
        _log.debug("descent: the fit %s", flaw or ("is exact" if exact else "is trusted"))
        if exact:
            return None

        if self.coarse:
            tensor = model.tensor._replace(core=model.tensor.core.astype(problem.slabs.dtype))
            fit = fit._replace(model=TuckerModel(tensor, (), problem.settings.limits.coarse_core))
        structures = [self.modes] if flaw else []
        if problem.settings.finds_modes and len(problem.slabs.shape) > 2:
            structures += [(n,) for n in self.modes]
        rivals: list[Model] = [TuckerModel(Tucker.empty(model.tensor.shape, s)) for s in structures]
        return Start(fit, self.descent.log_variances(), rivals, trusted=not flaw)

    def _flaw(self, model: TuckerModel, threshold: float) -> str | None:
        """Return why the descent, which takes all parts of the tensor to be alike, may be wrong."""
        if not model.tensor.core.any():
            return "is zero"
        if REDUNDANCY * model.parameters >= self.problem.observed:
            return "has too many parameters"
        if is_localised(model.tensor):
            return "has a direction that lives in a few slices"
        gaps, outliers = scattering(self.problem.slabs, model.tensor, threshold)
        return None if gaps and outliers else f"has {'outliers' if gaps else 'gaps'} in clusters"

    def _is_coarse(self) -> bool:
        """Return whether the model is mostly core, and shows no promise of becoming exact."""
        problem, tensor = self.problem, self.descent.tucker(self.modes)
        if not TuckerModel(tensor, coarse_core=problem.settings.limits.coarse_core).is_coarse:
            return False
        gaps, outliers = scattering(problem.slabs, tensor, self.descent.threshold)
        return gaps and (not outliers or is_localised(tensor))
