"""One Tucker model for all modes, with the ranks, the outliers and the noise level unknown.

    minimise  Σ ρ((T − L) / τ)   over  L = C ×_1 U_1 ⋯ ×_N U_N,

where ρ is quadratic up to 1, linear up to 3 and flat beyond. Each iteration clips the residual at
τ, takes a Newton-like step along it, keeps the directions that stand out from its noise, and moves
τ with the errors. If the tensor is exactly low-rank, τ and the errors fall to zero together. If it
is not, held-out entries choose the ranks, and a few last iterations refit those to all entries.

An iteration is one pass over the data, and no state is of the tensor's size.
"""

import math
from functools import partial
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.products import widened
from pasd.solvers.loop import Fit, Step
from pasd.solvers.noise import ERROR_PEAK, noise_level, outlier_threshold, past_the_tail
from pasd.solvers.problem import Problem
from pasd.solvers.tucker import ranks as choose
from pasd.solvers.tucker.holes import unseen_modes
from pasd.solvers.tucker.model import Model, advanced, attainable, distance
from pasd.solvers.tucker.residual import Estimate, Probe, Reduced, reduce_residual
from pasd.solvers.tucker.scales import Clip, lagging, step_sizes
from pasd.solvers.tucker.search import Search
from pasd.solvers.tucker.start import first_guess, held_out, joined_modes

_REACH = 3.0
_FIRST_WIDTH = 8
_MOST_REFITS = 6
_MOST_WAITS = 30
_NO_STRUCTURE = (
    "the data shows no low-rank structure: no model predicted held-out entries better than a "
    "constant; check the axes, or choose the low-rank ones with `modes`"
)


class Move(NamedTuple):
    """A model after a step, with its singular values and those that noise could explain."""

    model: Model
    values: list[Array]
    edges: list[Array]
    size: float
    rounding: float


class Tucker:
    """`start` is the share of the entries that the first clip leaves whole."""

    def __init__(self, problem: Problem, start: float = 0.9) -> None:
        self.problem, self.modes = problem, joined_modes(problem)
        self.shape = [math.prod(problem.slabs.shape[n] for n in group) for group in self.modes]
        self.bounds = [problem.settings.bounds.get(g[0], problem.entries) for g in self.modes]
        self.watched = held_out(problem)

        self.start = start
        self._begin()

        self.observed = [np.full(size, problem.entries / size) for size in self.shape]
        if problem.observed < problem.entries:  # with no weight, all that is observed is inside
            unweighted = self._reduce([np.zeros(size) for size in self.shape])
            self.observed = [mode.inside for mode in unweighted.sums]

    def step(self) -> Step:
        self.iteration += 1
        residual = self.clip.level * math.sqrt(self.problem.entries)
        reduced = self._reduce(self.clip.weights())
        move = self._move(reduced)
        done = self._explore(move, reduced) if self.searching else self._refit(move)
        return Step(residual / move.size, self.error / move.size, self._ranks(), done)

    def finish(self) -> Fit:
        problem, accuracy = self.problem, self.error / math.sqrt(self.problem.entries)
        noise, threshold = 0.0, ERROR_PEAK * accuracy
        if not self.exact:
            residuals = self.search.residuals if any(self.model.ranks) else problem.sample
            noise = noise_level(residuals)
            threshold = outlier_threshold(residuals, noise, problem.observed)
            threshold = past_the_tail(residuals, threshold, self.search.signal())
        estimate = Estimate.of(self.model, self.clip.profiles, problem.slabs.dtype)
        given, ranks = problem.settings.bounds, self._ranks()
        reached = (ranks[n] == bound < min(problem.unfolding(n)) for n, bound in given.items())
        structured = self.searching or (any(self.model.ranks) and self.search.beats_a_constant())
        return Fit(
            split=partial(_split, estimate=estimate, threshold=threshold),
            ranks=ranks,
            accuracy=accuracy,
            noise=noise,
            threshold=threshold,
            saturated=not self.exact and any(reached),
            doubts=() if structured else (_NO_STRUCTURE,),
            method="tucker",
        )

    def plain(self, model: Model) -> Model:
        """A model of the tensor itself, with the slices' scales put back."""
        return model.rescaled(self.clip.profiles)

    def _begin(self) -> None:
        problem = self.problem
        centre, level = first_guess(problem, self.start)
        constant = Model.constant(self.shape, centre, np.result_type(problem.slabs.dtype, float))
        self.model = constant.with_spares([_FIRST_WIDTH] * len(self.shape), problem.rng(0))
        # An offset is no reason to be less accurate about the rest.
        self.spread = level * math.sqrt(problem.entries) if centre else math.inf
        self.clip = Clip(level, [np.ones(size) for size in self.shape])
        self.search = Search(self.model, self.clip, problem.observed)
        self.searching, self.exact, self.error = True, False, 0.0
        self.earlier_ranks = self.model.ranks
        self.iteration = self.waits = self.refits = 0

    def _reduce(self, weights: list[Array]) -> Reduced:
        slabs, model = self.problem.slabs, self.model
        estimate = Estimate.of(model, self.clip.profiles, slabs.dtype)
        probe = Probe(estimate, model.bases, weights, _REACH, self.watched, self.searching)
        return reduce_residual(slabs, probe)

    def _move(self, reduced: Reduced) -> Move:
        step, slice_steps = step_sizes(reduced.sums, self.model.parameters)
        step, slice_steps = step * self.clip.level, [s * self.clip.level for s in slice_steps]
        # Single precision serves for a large core while the errors are far above its rounding.
        noisy = self.error > 1e-4 * np.linalg.norm(self.model.core) and self.model.core.size > 2**15
        gradients = reduced.gradients if noisy else list(map(widened, reduced.gradients))
        moved, values = advanced(self.model, gradients, step, slice_steps)
        size = max(float(np.linalg.norm(moved.core)), self.problem.typical)
        rounding = 8 * self.problem.epsilon * size
        margin = self.search.margin if self.searching else 1.3
        edges = choose.noise_edges(reduced.sums, moved.bases, fitted=not self.searching)
        edges = [np.maximum(margin * step * edge, rounding) for edge in edges]
        return Move(moved, values, edges, size, rounding)

    def _explore(self, move: Move, reduced: Reduced) -> bool:
        """An iteration in which the ranks and the clip are free."""
        before, clip, root = self.model, self.clip, math.sqrt(self.problem.entries)
        self.model = self._grown(move)
        self.error = max(distance(before, self.model), move.rounding)

        tol = max(self.problem.tolerance(1e-7) * min(move.size, self.spread), move.rounding)
        converged = max(self.error, clip.level * root / 30) <= tol
        self.waits += converged or self.waits > 0
        if converged and not self._slices_lag(before, reduced, tol):
            return self._conclude(move, tol)

        self.search.note_size(self.model.parameters)
        hopeful = self.search.judge(before, clip, reduced, move.rounding / root)
        if hopeful or 0 < self.waits <= _MOST_WAITS:
            least = max(self.error / root, self.search.least_clip)
            self.clip = clip.adapted(reduced.sums, self.observed, least)
            pairs = zip(clip.profiles, self.clip.profiles, strict=True)
            self.model = self.model.rescaled([old / new for old, new in pairs])
            return False
        # From here on the clip is fixed: the errors of fitted entries would understate the noise.
        self.clip = Clip(2 * self.search.clip.level, self.search.clip.profiles)
        self.model, self.searching = self.search.model.without_spares(), False
        return not any(self.model.ranks)

    def _slices_lag(self, before: Model, reduced: Reduced, tol: float) -> bool:
        """Slices of little weight get some more time, but not all: a ruined one never settles."""
        change = distance(self.plain(before), self.plain(self.model))
        return self.waits <= _MOST_WAITS and (change > tol or lagging(reduced.sums, self.observed))

    def _conclude(self, move: Move, tol: float) -> bool:
        """Accept an exact fit, or start again with no room for what it put in the holes."""
        ranks = choose.ranks_above(move.values, [10 * tol] * len(self.shape))
        self.model = move.model.truncated(attainable(list(map(min, ranks, self.model.ranks))))
        if unseen := unseen_modes(self.problem, self.model, self.clip.profiles):
            self.bounds = [rank - (mode in unseen) for mode, rank in enumerate(self.model.ranks)]
            self._begin()
        else:
            self.exact, self.error = True, tol
        return self.exact

    def _grown(self, move: Move) -> Model:
        ranks = choose.without_spikes(choose.ranks_above(move.values, move.edges), move.model)
        ranks = choose.allowed(
            ranks, self.bounds, self.shape, self.problem.observed, self.problem.slabs.room
        )
        widths = choose.widths(ranks, self.earlier_ranks)
        if self.iteration < 3:  # random directions need a step or two to find anything
            widths = [max(width, _FIRST_WIDTH) for width in widths]
        self.earlier_ranks = self.model.ranks
        kept = choose.shrunk(move.model, move.values, move.edges).truncated(ranks)
        return kept.with_spares(widths, self.problem.rng(self.iteration))

    def _refit(self, move: Move) -> bool:
        """An iteration on all entries, without shrinkage, in which the ranks can only fall."""
        before, ranks = self.model, attainable(choose.ranks_above(move.values, move.edges))
        self.model = move.model.truncated(ranks).without_spares()
        self.error = distance(before, self.model)
        self.refits += 1
        error_from_noise = self.clip.level * math.sqrt(before.parameters)
        return self.error < error_from_noise / 100 or self.refits == _MOST_REFITS or not any(ranks)

    def _ranks(self) -> dict[int, int]:
        pairs = zip(self.modes, self.model.ranks, strict=True)
        return {group[0]: rank for group, rank in pairs if group[0] in self.problem.settings.modes}


def _split(slab: Slab, estimate: Estimate, threshold: float) -> tuple[Array, Array]:
    low_rank = np.empty_like(slab["data"])
    estimate.expand(slab, low_rank)
    sparse = slab["data"] - low_rank
    sparse *= np.abs(sparse) > threshold
    return low_rank, sparse
