"""One Tucker model for all modes, with the ranks, the outliers and the noise level unknown.

    minimise  Σ ρ((T − L) / τ)   over  L = C ×_1 U_1 ⋯ ×_N U_N,

where ρ is quadratic up to 1, linear up to 3 and flat beyond. Each iteration clips the residual at
τ, takes a Newton-like step along it, keeps the directions that stand out from its noise, and moves
τ with the errors. If the tensor is exactly low-rank, τ and the errors fall to zero together. If it
is not, held-out entries choose the ranks, and a few last iterations refit those to all entries.

An iteration is one pass over the data, and no state is of the tensor's size.
"""

import itertools
import math
from functools import partial

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import sample_positions
from pasd.blocks.slabs import Slab
from pasd.solvers.loop import Fit, Step
from pasd.solvers.noise import ERROR_PEAK, noise_level, outlier_threshold
from pasd.solvers.problem import Problem
from pasd.solvers.tucker import ranks as choose
from pasd.solvers.tucker.model import Model, advanced, attainable, distance
from pasd.solvers.tucker.residual import Estimate, Probe, Reduced, reduce_residual
from pasd.solvers.tucker.scales import Clip, lagging, step_sizes
from pasd.solvers.tucker.search import Search, score

_REACH = 3.0
_FIRST_WIDTH = 8
_REFITS = 10


class Tucker:
    """`start` is the share of the entries that the first clip should leave whole."""

    def __init__(self, problem: Problem, start: float = 0.9) -> None:
        self.problem = problem
        self.modes = _joined_modes(problem)
        self.shape = [math.prod(problem.slabs.shape[n] for n in group) for group in self.modes]
        given = problem.settings.bounds
        self.bounds = [given.get(group[0], n) for group, n in zip(self.modes, self.shape, strict=True)]

        entries = problem.entries
        held_out = min(max(entries // 30, min(entries // 10, 300), 1), 20_000)
        self.watched = sample_positions(problem.slabs.shape, held_out, problem.settings.seed)
        zero = Model.zero(self.shape, np.result_type(problem.slabs.dtype, float))
        self.model = zero.with_spares([_FIRST_WIDTH] * len(self.shape), problem.rng(0))
        self.clip = Clip(max(2 * problem.typical, float(np.quantile(problem.moduli, start))), [np.ones(size) for size in self.shape])
        self.search = Search(self.model, self.clip, np.empty(0))
        self.earlier_ranks = self.model.ranks
        self.iteration = self.waited = self.refits = 0  # `refits` stays 0 until the search has ended
        self.exact, self.error = False, 0.0
        self.values = np.empty(0)

        self.observed = [np.full(size, entries / size) for size in self.shape]
        if problem.observed < entries:  # with no weight, whatever is observed is inside the clip
            unweighted = self._reduce([np.zeros(size) for size in self.shape])
            self.observed = [mode.inside for mode in unweighted.sums]

    def step(self) -> Step:
        problem, model, clip = self.problem, self.model, self.clip
        self.iteration += 1
        reduced = self._reduce(clip.weights())
        step, slice_steps = step_sizes(reduced.sums, model.parameters)
        gradients = [clip.level * gradient for gradient in reduced.gradients]
        moved, values = advanced(model, gradients, step, slice_steps)
        edges = choose.noise_edges(reduced.sums, moved.bases, fitted=bool(self.refits))
        size = max(float(np.linalg.norm(moved.core)), problem.typical)
        rounding, root = 8 * problem.epsilon * size, math.sqrt(problem.entries)

        margin = 1.3 if self.refits else self.search.margin
        edges = [np.maximum(margin * step * clip.level * edge, rounding) for edge in edges]
        if self.refits:
            self.model = self._refitted(moved, values, edges)
        else:
            self.model = self._grown(moved, values, edges)
        change = distance(model, self.model)
        self.error = max(change, rounding)

        if self.refits:  # the change is judged against the error that noise causes
            settled = change < 0.01 * clip.level * math.sqrt(model.parameters)
            done = settled or self.refits == _REFITS or not any(self.model.ranks)
            self.refits += 1
        else:
            tol = max(problem.tolerance(1e-7) * size, rounding)
            done = self.exact = max(change, clip.level * root / 30) < tol and self._all_settled(model, reduced, tol)
            if done:
                kept = np.clip(choose.ranks_above(values, [10 * tol] * len(values)), 0, self.model.ranks)
                self.model = moved.truncated(attainable(kept.tolist()))
            else:
                done = self._search(model, reduced, rounding / root)
        return Step(clip.level * root / size, change / size, self._ranks(), done)

    def finish(self) -> Fit:
        problem, accuracy = self.problem, self.error / math.sqrt(self.problem.entries)
        found = any(self.model.ranks)
        # Exact zeros are mostly padding or an empty background, which is no measure of the noise.
        residuals = self.search.residuals if found or self.exact else self.values
        noise = 0.0 if self.exact else noise_level(residuals)
        threshold = max(outlier_threshold(residuals, noise, problem.observed), ERROR_PEAK * accuracy * self.exact)
        estimate = Estimate.of(self.model, self.clip.profiles, problem.slabs.dtype)
        reached = zip(self.model.ranks, self.bounds, attainable(self.shape), strict=True)
        return Fit(
            split=partial(_split, estimate=estimate, threshold=threshold),
            ranks=self._ranks(),
            accuracy=accuracy,
            noise=noise,
            threshold=threshold,
            saturated=not self.exact and any(rank == bound < full for rank, bound, full in reached),
            doubts=(_NO_STRUCTURE,) if self.refits and not self._predicts() else (),
        )

    def plain_model(self) -> Model:
        """The model of the tensor itself, with the slices' scales put back."""
        return self.model.rescaled(self.clip.profiles)

    def _reduce(self, weights: list[Array]) -> Reduced:
        slabs, model = self.problem.slabs, self.model
        estimate = Estimate.of(model, self.clip.profiles, slabs.dtype)
        probe = Probe(estimate, model.bases, weights, _REACH, self.watched, not self.refits)
        return reduce_residual(slabs, probe)

    def _grown(self, moved: Model, values: list[Array], edges: list[Array]) -> Model:
        ranks = choose.without_spikes(choose.ranks_above(values, edges), moved)
        ranks = choose.allowed(ranks, self.bounds, self.shape, self.problem.observed)
        widths = choose.widths(ranks, self.earlier_ranks)
        if self.iteration < 3:  # random directions need a step or two to find anything
            widths = [max(width, _FIRST_WIDTH) for width in widths]
        self.earlier_ranks = self.model.ranks
        kept = choose.shrunk(moved, values, edges).truncated(ranks)
        return kept.with_spares(widths, self.problem.rng(self.iteration))

    def _refitted(self, moved: Model, values: list[Array], edges: list[Array]) -> Model:
        ranks = attainable(choose.ranks_above(values, edges))
        return moved.truncated(ranks).without_spares()

    def _all_settled(self, before: Model, reduced: Reduced, tol: float) -> bool:
        """Whether the slices of little weight have converged too, or have had their time."""
        self.waited += 1
        plain = [model.rescaled(self.clip.profiles) for model in (before, self.model)]
        return self.waited > 30 or (distance(*plain) < tol and not lagging(reduced.sums, self.observed))

    def _search(self, judged: Model, reduced: Reduced, floor: float) -> bool:
        """Score the model that this iteration began with, and prepare the next iteration."""
        search, clip, seen = self.search, self.clip, ~np.isnan(reduced.values)
        self.values = reduced.values[seen]
        residuals = reduced.residuals[seen][self.values != 0]
        search.note_size(self.model.parameters)
        if search.judge(judged, clip, residuals, floor, self.problem.observed) or self.waited:
            least = self.error / math.sqrt(self.problem.entries)  # the fit may be off by a step
            self.clip = clip.adapted(reduced.sums, self.observed, least)
            pairs = zip(clip.profiles, self.clip.profiles, strict=True)
            self.model = self.model.rescaled([old / new for old, new in pairs])
            return False
        else:
            # The clip stays as it was: the errors of fitted entries understate the noise.
            self.clip = Clip(2 * search.clip.level, search.clip.profiles)
            self.model, self.refits = search.model.without_spares(), 1
            return not any(self.model.ranks)

    def _predicts(self) -> bool:
        """Whether the model beats a constant on the held-out entries."""
        values = self.values[self.values != 0]
        if not any(self.model.ranks) or not values.size:
            return any(self.model.ranks)
        floor = self.problem.epsilon * self.problem.typical
        gain = score(values - np.median(values), floor) - score(self.search.residuals, floor)
        return gain > 0.01

    def _ranks(self) -> dict[int, int]:
        pairs = zip(self.modes, self.model.ranks, strict=True)
        return {group[0]: rank for group, rank in pairs if group[0] in self.problem.settings.modes}


_NO_STRUCTURE = (
    "the data shows no low-rank structure: no model predicted held-out entries better than a "
    "constant; check the axes, or choose the low-rank ones with `modes`"
)


def _joined_modes(problem: Problem) -> list[list[int]]:
    """The model's modes: each low-rank mode, and all the others as one."""
    low_rank = problem.settings.modes
    runs = itertools.groupby(range(len(problem.slabs.shape)), lambda n: n if n in low_rank else -1)
    return [list(run) for _, run in runs]


def _split(slab: Slab, estimate: Estimate, threshold: float) -> tuple[Array, Array]:
    low_rank = np.empty_like(slab["data"])
    estimate.expand(slab, low_rank)
    sparse = slab["data"] - low_rank
    sparse *= np.abs(sparse) > threshold
    return low_rank, sparse
