"""A Tucker fit of a tile. Unlike the other models it needs no neighbours, and can be exact."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.slabs import Slab
from pasd.blocks.threads import threaded_slabs
from pasd.repair.passes import Posterior
from pasd.repair.windows import other_axes
from pasd.solvers.em.loop import fit_by_em
from pasd.solvers.em.model import Model
from pasd.solvers.em.null import null_noise
from pasd.solvers.loop import iterate
from pasd.solvers.problem import Problem, Settings, survey
from pasd.solvers.tucker.descent.solver import Descent
from pasd.solvers.tucker.initialise import tucker_solver
from pasd.solvers.tuning import FEW_SWEEPS, Limits

SMALL = 2**18  # up to this many entries a fit of any rank is cheap
_FAR = 10  # from a zero this many ranges away, single precision would lose the detail
_SEARCH_STEPS = 200
_SPREAD = 2  # of the slices' log variances, below that of the noisy ones
_EXACT = 1e-4
_NEARLY_ALL = 0.95


def tucker_fit(
    data: Array,
    known: Array,
    zero: Array,
    seed: int,
    poll: Callable[[], None],
    rank: int | None = None,
) -> Array:
    """Return the fitted tensor, with no rank above `rank`.

    `data` has the range 1. It is fitted about the caller's `zero`, which saves a rank.
    """
    zero = np.where(np.abs(zero) < _FAR, zero, 0).astype(data.dtype)
    if np.all(data == zero, where=known):
        return np.zeros_like(data) + zero
    modes = tuple(range(data.ndim))
    bounds = {n: min(rank, length) for n, length in enumerate(data.shape)} if rank else {}
    with threaded_slabs(data - zero, known, Layout.of(data.shape), data.dtype, 1) as slabs:
        problem = survey(
            slabs, Settings(modes, bounds, seed=seed, limits=Limits(exact_work_with_gaps=0))
        )
        descent = Descent(problem)
        while not descent.step():
            poll()
        model = _refitted(problem, descent)
        (fitted,) = slabs.collect(
            _low_rank,
            [data.dtype],
            model.full_rows if any(model.ranks.values()) else _default_fit(problem, poll),
        )
    return np.asarray(fitted * problem.unit + zero)


def _refitted(problem: Problem, descent: Descent) -> Model:
    """Refine the descent's fit by EM: it shrinks an inexact fit, and lags in lost fibres."""
    model = descent.fit(problem.settings.modes).model
    if descent.exact or not any(model.ranks.values()):
        return model
    # Slices of constants would take all the weight, and the fit would diverge in the others.
    slices = [np.maximum(v, np.quantile(v, 0.9) - _SPREAD) for v in descent.log_variances()]
    noise = replace(null_noise(problem), slices=slices).with_mixture()
    return fit_by_em(problem, model, noise, FEW_SWEEPS).model


def _default_fit(problem: Problem, poll: Callable[[], None]) -> Callable[[slice], Array]:
    """Return the rows of the whole default method's fit, for when the descent finds nothing."""
    solver = tucker_solver(problem)
    iterate(solver, _SEARCH_STEPS, lambda _: poll())
    rows = solver.finish().low_rank
    assert rows
    return rows


def _low_rank(slab: Slab, rows: Callable[[slice], Array]) -> list[Array]:
    return [rows(slab.rows)]


def predicts_exactly(data: Array, prediction: Array, among: Array) -> bool:
    """Return whether nearly all of these entries are predicted exactly."""
    return bool(np.sum(among & (np.abs(data - prediction) < _EXACT)) > _NEARLY_ALL * among.sum())


def with_exact_fit(posterior: Posterior, data: Array, known: Array, fitted: Array) -> Posterior:
    """Replace the posterior by the exact fit, in slices where that matches most known entries."""
    good = known & (np.abs(data - fitted) < _EXACT)
    matched = np.ones(data.shape, bool)
    for axis in range(data.ndim):
        others = other_axes(data, axis)
        matched &= 2 * good.sum(others, keepdims=True) > known.sum(others, keepdims=True)
    return posterior._replace(
        estimate=np.where(matched, fitted, posterior.estimate),
        p_good=np.where(matched, good, posterior.p_good),
    )
