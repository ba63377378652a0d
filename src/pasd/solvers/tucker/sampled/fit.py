"""The stages: solve a sub-tensor, extend its factors, refine if there is noise, and check."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import as_double
from pasd.solvers.noise import ERROR_PEAK
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.descent.residual import Estimate, Probe, reduce_residual
from pasd.solvers.tucker.descent.solver import Descent
from pasd.solvers.tucker.descent.tangent import Model, advanced
from pasd.solvers.tucker.doubts import doubts
from pasd.solvers.tucker.em import settle
from pasd.solvers.tucker.envelope import noise_of_descent, noise_of_nothing
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, Tucker
from pasd.solvers.tucker.sampled.check import EVEN, plain_errors
from pasd.solvers.tucker.sampled.extension import extended
from pasd.solvers.tucker.split import Thresholded
from pasd.solvers.tucker.subtensors import drawn_slices, sub_problem
from pasd.solvers.tucker.validity import has_faint_slices, is_even, is_exact_by_chance, is_localised

_SIZES = 2**17, 2**20, 2**23  # observed entries; a sample that is too small for the ranks grows
_LEAST_SAVING = 16
_TIGHTER = 10  # than the tolerance, since the extension adds to the sample's error
_LEAST_FREEDOM = 20  # with lighter tails than this, least squares loses nothing
_NEWTON_STEPS = 2


class _Sample(NamedTuple):
    """A fit of the `chosen` slices, and the share of their entries that it explains."""

    fit: Thresholded
    chosen: list[Array]
    good: float


def sampled_fit(problem: Problem) -> Thresholded | None:
    """None unless the tensor is large and plain."""
    sample = _solved_sample(problem)
    model = sample and extended(problem, sample.fit.model, sample.chosen, sample.good)
    if not (sample and model) or is_localised(model) or has_faint_slices(model):
        return None
    fit = sample.fit
    for _ in range(_NEWTON_STEPS if fit.noise else 0):
        model = _newton_step(problem, model, fit.threshold)
    error = plain_errors(problem.slabs, model, fit.threshold, noisy=bool(fit.noise))
    if error is None:
        return None
    if fit.noise:
        return Thresholded(model, fit.threshold * error / fit.noise, fit.accuracy, error)
    exact = error <= fit.accuracy and not is_exact_by_chance(problem, model)
    return fit._replace(model=model) if exact else None


def _solved_sample(problem: Problem) -> _Sample | None:
    slabs, tolerance = problem.slabs, problem.tolerance(1e-7)
    if not 2 < len(slabs.shape) == len(problem.settings.modes):
        return None
    tighter = max(tolerance / _TIGHTER, min(tolerance, 16 * problem.epsilon))
    settings = replace(problem.settings, tol=tighter)
    for size in _SIZES:
        entries = size * problem.entries / problem.observed
        if _LEAST_SAVING * size > problem.observed or entries > slabs.room / BYTES_PER_PARAMETER:
            break
        chosen = drawn_slices(slabs.shape, entries, settings.seed)
        with sub_problem(slabs, chosen, settings) as part:
            if part is None:
                break
            if descent := _descended(part, slabs.shape):
                fit = _plain_fit(part, descent, tolerance / tighter)
                return fit and _Sample(fit, chosen, _share_explained(part, fit))
    return None


def _descended(part: Problem, whole: tuple[int, ...]) -> Descent | None:
    """None once a rank is over half the slices that were drawn, as it may then be any."""
    descent, shape = Descent(part), part.slabs.shape
    while not descent.step():
        sizes = zip(shape, descent.best[0].ranks, whole, strict=True)
        if any(drawn < min(2 * rank, side) for drawn, rank, side in sizes):
            return None
    return descent


def _plain_fit(part: Problem, descent: Descent, slack: float) -> Thresholded | None:
    fit = descent.thresholded(part.settings.modes)
    if not is_even(part.slabs, fit.model, fit.threshold):
        return None
    if descent.exact:
        return Thresholded(fit.model, ERROR_PEAK * slack * fit.accuracy, slack * fit.accuracy, 0.0)
    start = noise_of_descent(descent, noise_of_nothing(part))
    settled = settle(part, fit.model, start)
    noise, ranks = settled.noise, settled.model.ranks
    even = all(np.ptp(logs) < 2 * EVEN for logs in (noise.signal, *noise.slices))
    gaussian = noise.tails.freedom >= _LEAST_FREEDOM and noise.typical > 3 * noise.floor
    bounded = any(ranks[n] >= bound for n, bound in part.settings.bounds.items())
    if not (even and gaussian) or bounded or any(doubts(part, settled, [])):
        return None
    return Thresholded(settled.model, noise.threshold, noise.floor, noise.typical)


def _share_explained(part: Problem, fit: Thresholded) -> float:
    (inside,) = part.slabs.collect(
        lambda slab: [np.abs(slab["data"] - fit.model.rows(slab.rows).full()) <= fit.threshold],
        [bool],
    )
    return float(inside.mean())


def _newton_step(problem: Problem, start: Tucker, threshold: float) -> Tucker:
    """Least squares on the entries within the threshold, whose Hessian is even."""
    slabs, (core, factors) = problem.slabs, start.ordered()
    model = Model(core, [factors[n] for n in range(core.ndim)])
    ones = [np.ones(side) for side in slabs.shape]
    estimate, weights = Estimate.of(model, ones, slabs.dtype), [ones[0] / threshold, *ones[1:]]
    probe = Probe(estimate, model.bases, weights, 1.0, problem.positions)
    reduced = reduce_residual(problem, probe)
    steps = [threshold * problem.entries / len(s.inside) / (s.inside + 1) for s in reduced.sums]
    gradients = {n: as_double(gradient) for n, gradient in reduced.gradients.items()}
    moved = advanced(model, gradients, float(np.median(steps[0])), steps)[0]
    return Tucker(moved.core, dict(enumerate(moved.bases)))
