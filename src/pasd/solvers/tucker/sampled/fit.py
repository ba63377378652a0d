"""The stages: solve a sub-tensor, extend its factors, refine if there is noise, and check."""

import logging
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import as_double
from pasd.robust.sampling import sample_slices
from pasd.robust.scale import ERROR_PEAK
from pasd.solvers.em.diagnostics import diagnoses, is_exact_by_chance
from pasd.solvers.em.loop import fit_by_em
from pasd.solvers.em.model import Thresholded
from pasd.solvers.em.null import null_noise
from pasd.solvers.problem import Problem, sub_problem
from pasd.solvers.tucker.descent.residual import clipped_residual
from pasd.solvers.tucker.descent.solver import Descent
from pasd.solvers.tucker.descent.tangent import Iterate, gradient_step
from pasd.solvers.tucker.model import TuckerModel
from pasd.solvers.tucker.sampled.check import plain_error
from pasd.solvers.tucker.sampled.extension import extended
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tucker.validity import has_faint_slices, is_localised, scattering
from pasd.solvers.tuning import (
    BYTES_PER_PARAMETER,
    LEAST_SAVING,
    LIGHT_TAILS,
    SAME_VARIANCE,
    TOLERANCE,
)

_log = logging.getLogger(__name__)


def sampled_fit(problem: Problem) -> Thresholded[TuckerModel] | None:
    """Return the fit of the whole from a sample; None unless the tensor is large and plain."""
    if not (sample := _solve_sample(problem)):
        return None
    fit = sample.fit
    model = extended(problem, fit.model.tensor, sample.chosen, sample.good)
    if not model or is_localised(model) or has_faint_slices(model):
        _log.debug("sample: its factors cannot be extended to the whole")
        return None
    for _ in range(2 if fit.noise else 0):  # enough to reach the accuracy of least squares
        model = _newton_step(problem, model, fit.threshold)
    error = plain_error(problem.slabs, model, fit.threshold, noisy=bool(fit.noise))
    _log.debug("sample: the whole %s the check", "fails" if error is None else "passes")
    if error is None:
        return None
    fit = fit._replace(model=TuckerModel(model))
    if fit.noise:
        return fit._replace(threshold=fit.threshold * error / fit.noise, noise=error)
    return fit if error <= fit.accuracy and not is_exact_by_chance(problem, fit.model) else None


class _Sample(NamedTuple):
    """A fit of the `chosen` slices, and the share of their entries that it explains."""

    fit: Thresholded[TuckerModel]
    chosen: list[Array]
    good: float


def _solve_sample(problem: Problem) -> _Sample | None:
    """Fit the smallest sub-tensor that is large enough for the ranks."""
    slabs, tolerance = problem.slabs, problem.tolerance(TOLERANCE)
    if not 2 < len(slabs.shape) == len(problem.settings.modes):
        return None
    # The extension adds to the sample's error.
    tighter = max(tolerance / 10, min(tolerance, 16 * problem.epsilon))
    settings = replace(problem.settings, tol=tighter)
    for size in settings.limits.sample_sizes:
        entries = size * problem.entries / problem.observed
        if LEAST_SAVING * size > problem.observed or entries > slabs.room / BYTES_PER_PARAMETER:
            break
        chosen = sample_slices(slabs.shape, entries, settings.seed)
        with sub_problem(slabs, chosen, settings) as part:
            if part is None:
                break
            if descent := _descend(part, slabs.shape):
                fit = _plain_fit(part, descent, tolerance / tighter)
                _log.debug("sample: %s %s plain", part.slabs.shape, "is" if fit else "is not")
                return fit and _Sample(fit, chosen, _share_explained(part, fit))
            _log.debug("sample: %s is too small for the ranks", part.slabs.shape)
    return None


def _descend(part: Problem, whole: tuple[int, ...]) -> Descent | None:
    """Run the descent; give up once a rank is over half the slices drawn, as it may then be any."""
    descent = Descent(part)
    while not descent.step():
        sizes = zip(part.slabs.shape, descent.best[0].core.shape, whole, strict=True)
        if any(drawn < min(2 * rank, side) for drawn, rank, side in sizes):
            return None
    return descent


def _plain_fit(part: Problem, descent: Descent, slack: float) -> Thresholded[TuckerModel] | None:
    """Return the sample's fit if it is exact, or leaves Gaussian noise of one level."""
    model, threshold, accuracy, _ = descent.fit(part.settings.modes)
    trusted = model.tensor.core.any() and not is_localised(model.tensor)
    if not (trusted and all(scattering(part.slabs, model.tensor, threshold))):
        return None
    if descent.exact:
        return Thresholded(model, ERROR_PEAK * slack * accuracy, slack * accuracy, 0.0)
    start = replace(null_noise(part), slices=descent.log_variances()).with_mixture()
    fit = fit_by_em(part, model, start)
    noise, ranks = fit.noise, fit.model.ranks
    even = all(np.ptp(logs) < 2 * SAME_VARIANCE for logs in (noise.signal, *noise.slices))
    gaussian = noise.tails.freedom >= LIGHT_TAILS and noise.typical > 3 * noise.floor
    bounded = any(ranks[n] >= bound for n, bound in part.settings.bounds.items())
    if not (even and gaussian) or bounded or any(diagnoses(part, fit, [], False)):
        return None
    assert isinstance(fit.model, TuckerModel)
    return Thresholded(fit.model, noise.threshold, noise.floor, noise.typical)


def _share_explained(part: Problem, fit: Thresholded[TuckerModel]) -> float:
    (inside,) = part.slabs.collect(
        lambda slab: [np.abs(slab["data"] - fit.model.full_rows(slab.rows)) <= fit.threshold],
        [bool],
    )
    return float(inside.mean())


def _newton_step(problem: Problem, start: Tucker, threshold: float) -> Tucker:
    """Step towards least squares on the entries within the threshold, whose Hessian is even."""
    slabs, model = problem.slabs, start.hosvd()
    iterate = Iterate(model.core, [model.factors[n] for n in range(model.core.ndim)])
    weights = [np.full(side, 1 if n else 1 / threshold) for n, side in enumerate(slabs.shape)]
    residual = clipped_residual(problem, model.astype(slabs.dtype), iterate.bases, weights, 1.0)
    steps = [threshold * problem.entries / len(s.inside) / (s.inside + 1) for s in residual.sums]
    gradients = {n: as_double(gradient) for n, gradient in residual.gradients.items()}
    return gradient_step(iterate, gradients, float(np.median(steps[0])), steps)[0].tensor
