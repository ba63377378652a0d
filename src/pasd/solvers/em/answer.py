"""From the chosen model to the solver's answer."""

from functools import partial

from pasd.solvers.em import split
from pasd.solvers.em.diagnostics import diagnoses, is_saturated
from pasd.solvers.em.loop import Candidate
from pasd.solvers.em.model import Model, Thresholded
from pasd.solvers.loop import Fit
from pasd.solvers.problem import Problem


def answer_by_noise(problem: Problem, fit: Candidate, rivals: list[Model]) -> Fit:
    """Describe a fit under the full model. `rivals` describe the data nearly as well."""
    model, noise = fit.model.astype(problem.slabs.dtype), fit.noise
    saturated = is_saturated(problem, fit)
    return Fit(
        split=partial(split.by_noise, model=model, noise=noise),
        ranks=reported_ranks(problem, model),
        accuracy=noise.floor,
        noise=0.0 if noise.is_exact else noise.typical,
        threshold=noise.threshold,
        profile=noise.profile(),
        saturated=saturated,
        warnings=tuple(diagnoses(problem, fit, rivals, saturated)),
        low_rank=model.full_rows,
    )


def answer_by_threshold(problem: Problem, fit: Thresholded[Model]) -> Fit:
    """Describe a fit that has one threshold for all entries."""
    model = fit.model.astype(problem.slabs.dtype)
    return Fit(
        split=partial(split.by_threshold, model=model, threshold=fit.threshold),
        ranks=reported_ranks(problem, model),
        accuracy=fit.accuracy,
        noise=fit.noise,
        threshold=fit.threshold,
        low_rank=model.full_rows,
    )


def reported_ranks(problem: Problem, model: Model) -> dict[int, int]:
    """Return the rank of each low-rank mode. A matrix has one, whichever mode has the factor."""
    if len(problem.slabs.shape) > 2:
        return model.ranks
    return dict.fromkeys(problem.settings.modes, max(model.ranks.values()))
