"""EM (Dempster, Laird and Rubin 1977), as iteratively reweighted least squares.

The E step gives each entry a weight. The M step solves weighted least squares for L, and refits the
noise. The weights are the slabs' array "weights", which lasts for one call of `fit_by_em`.
"""

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg import weighting
from pasd.linalg.products import outer, slice_sums
from pasd.solvers.em.model import Model
from pasd.solvers.em.noise import Noise, Statistics
from pasd.solvers.em.objective import Score, score
from pasd.solvers.problem import Problem
from pasd.solvers.tuning import FALLING_NOISE, FEW_SWEEPS, MOST_SWEEPS, NEGLIGIBLE_GAIN


class Candidate(NamedTuple):
    """A model and its noise, with their `score` once they are fitted.

    `last_gain` is the nats that the last sweep gained.
    """

    model: Model
    noise: Noise
    score: Score = Score()
    converged: bool = False
    last_gain: float = math.inf

    @property
    def length(self) -> float:
        return self.score.length

    @property
    def is_fitted(self) -> bool:
        return self.length < math.inf


def fit_by_em(problem: Problem, model: Model, noise: Noise, sweeps: int = MOST_SWEEPS) -> Candidate:
    """Alternate M and E steps until the likelihood stands still, and score the fit."""
    slabs = problem.slabs
    problem.make_room_for(model.size)
    with weighted(slabs), slabs.all_cores():
        statistics, losses = e_step(slabs, model, noise, leave_out=False), []
        for done in range(1, sweeps + 1):
            noise_is_known = done >= FEW_SWEEPS
            model = model.pruned(noise, statistics.weight if noise_is_known else None)
            model = model.refitted(problem, noise)
            statistics = e_step(slabs, model, noise)
            noise, earlier = noise.refitted(statistics), noise
            losses.append(statistics.loss)
            converged = _is_flat(losses, problem, model, noise) and not _is_falling(earlier, noise)
            if converged := noise_is_known if model.is_coarse else converged:
                break
    gain = losses[-2] - losses[-1] if len(losses) > 1 else math.inf
    return Candidate(model, noise, score(slabs, model, noise), converged, gain)


def _is_flat(losses: list[float], problem: Problem, model: Model, noise: Noise) -> bool:
    """Return whether the last sweep gained little. A start is soon replaced, so it stops sooner."""
    scale = max(model.parameters, noise.tails.is_fixed * (losses[0] - losses[-1]))
    tolerance = NEGLIGIBLE_GAIN * scale + problem.observed / 1000
    return len(losses) > 1 and abs(losses[-2] - losses[-1]) < tolerance


def _is_falling(earlier: Noise, noise: Noise) -> bool:
    """Return whether some slice's noise still falls. The loss is blind to one that is fitted."""
    pairs = zip(earlier.scales, noise.scales, strict=True)
    return any(np.any(old >= FALLING_NOISE * new) for old, new in pairs)


@contextmanager
def weighted(slabs: Slabs) -> Iterator[None]:
    """Give the slabs their array "weights" for the time being."""
    slabs.allocate("weights", dtype=np.finfo(slabs.dtype).dtype)
    yield
    slabs.release("weights")


def e_step(slabs: Slabs, model: Model | None, noise: Noise, leave_out: bool = True) -> Statistics:
    """Renew the weights, and return the statistics for the noise. No model means L = 0.

    With `leave_out`, each entry is judged by the fit to the others. The model must then come from
    an M step with the present weights.
    """
    arguments = model and model.astype(slabs.dtype), noise, noise.tails.weights(), leave_out
    (first, *others), signal, histogram, weight, log_variances = slabs.sum(_e_step, *arguments)
    loss = noise.tails.cost(histogram) + noise.tails.dimension / 2 * log_variances
    weight /= math.prod(slabs.shape)
    return Statistics([np.hstack(first), *others], signal[:3], signal[3], histogram, weight, loss)


def _e_step(
    slab: Slab, model: Model | None, noise: Noise, table: Array, leave_out: bool
) -> tuple[object, ...]:
    data, weights = slab["data"], slab["weights"]
    if model and leave_out:
        fit_variances = model.variances(slab)
    else:
        fit_variances = slab.scratch.like(weights, "variances")
        weights[...] = fit_variances[...] = 0
    fit = slab.scratch.like(data, "Z0")
    model.full_rows(slab.rows, fit) if model else fit.fill(0)
    matrices = (a.reshape(-1, data.shape[-1]) for a in (data, fit, fit_variances, weights))
    by_row, by_column, *totals = weighting.reweigh(noise.variances(slab), table, *matrices)
    first, *others = slice_sums(by_row, by_column, data.shape)
    return ([first], *others), *totals  # a list is joined over the slabs, and not added


@contextmanager
def whitened_residual(slabs: Slabs, rows: Callable[..., Array], noise: Noise) -> Iterator[float]:
    """Give the slabs an array "residual": the gradient of the likelihood in the whitened L.

    `rows` is a model's `full_rows`. Yields the mean weight of a whitened entry.
    """
    slabs.allocate("residual")
    total = slabs.sum(_store_residual, rows, noise, noise.tails.weights())
    yield max(total / math.prod(slabs.shape), 1e-30)
    slabs.release("residual")


def _store_residual(slab: Slab, rows: Callable[..., Array], noise: Noise, table: Array) -> float:
    data, scales, residual = slab["data"], noise.scales, rows(slab.rows, slab["residual"])
    weights, zeros = (slab.scratch.like(data.real, name) for name in ("Z1", "variances"))
    weights[...] = zeros[...] = 0
    matrices = (a.reshape(-1, data.shape[-1]) for a in (data, residual, zeros, weights))
    *_, total, _ = weighting.reweigh(noise.variances(slab), table, *matrices)
    weighting.weigh_residual(data.ravel(), residual.ravel(), weights.ravel())
    residual *= outer([scales[0][slab.rows], *scales[1:-1]])[..., None]
    residual *= scales[-1]
    return total
