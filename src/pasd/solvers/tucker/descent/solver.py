"""Clipped gradient steps on a Tucker model, with the ranks and the clip unknown.

    minimise  Σ ρ((T − L) / τ)   over  L = C ×_1 U_1 ⋯ ×_N U_N,

where ρ is quadratic up to 1, linear up to 3 and flat beyond: Hampel's estimate. Each iteration
clips the residual at τ, steps along it as if the Hessian were a multiple of the identity, keeps the
directions that stand out from its noise, and moves τ with the errors. If the tensor is exactly
low-rank, τ and the errors fall to zero together.

An iteration is one pass over the data, and no state is of the tensor's size.
"""

import itertools
import math

import numpy as np

from pasd._types import Array
from pasd.linalg.products import as_double, mode_product
from pasd.linalg.tall import is_tall, scaled
from pasd.solvers.noise import ERROR_PEAK
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.descent import edges as choose
from pasd.solvers.tucker.descent.clip import Clip, headroom, lagging, step_sizes
from pasd.solvers.tucker.descent.progress import Progress
from pasd.solvers.tucker.descent.residual import Estimate, Probe, Reduced, reduce_residual
from pasd.solvers.tucker.descent.tangent import Model, advanced, attainable, distance
from pasd.solvers.tucker.descent.whiteness import ENTRIES, UNSEEN, is_white
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.split import Thresholded

REACH = 3.0
_FIRST_WIDTH = 8
_WILD = 1000  # times the top of the data
_MOST_ITERATIONS = 200
_LONG_BASIS = 1 / 6  # of the tensor's memory, in double precision
_FAR_BEHIND = 0.3  # nats for each entry
_AT_REST = 3.0  # in median errors; on Gaussian noise the clip comes to 1.8
_CREEP, _LITTLE_GAIN = 1.25, 0.01  # a rank's ratio to the last one, and nats for each entry


class Descent:
    """`whole` is the share of the entries that the first clip leaves as they are."""

    def __init__(self, problem: Problem, whole: float = 0.9) -> None:
        self.problem, low_rank = problem, problem.settings.modes
        order = len(problem.slabs.shape)
        runs = itertools.groupby(range(order), lambda n: n if n in low_rank else -1)
        self.modes = [list(run) for _, run in runs]  # those that are not low-rank count as one
        self.shape = [math.prod(problem.slabs.shape[n] for n in group) for group in self.modes]
        self.bounds = [problem.settings.bounds.get(g[0], problem.entries) for g in self.modes]

        centre, level = _first_guess(problem, whole)
        constant = Model.constant(self.shape, centre, np.result_type(problem.slabs.dtype, float))
        self.model = constant.with_spares([_FIRST_WIDTH] * len(self.shape), problem.rng(0))
        # An offset is no reason to be less accurate about the rest.
        self.spread = level * math.sqrt(problem.entries) if centre else math.inf
        self.clip = Clip(level, [np.ones(size) for size in self.shape])
        self.progress, self.best = Progress(), (self.model, self.clip)
        self.iteration, self.earlier_ranks = 0, self.model.ranks
        self.exact, self.error, self.size = False, 0.0, problem.typical
        self.untested = False  # whether the best model is a fit, whose errors are yet to be tested

        self.observed = [np.full(size, problem.entries / size) for size in self.shape]
        if problem.observed < problem.entries:  # with no weight, all that is observed is inside
            unweighted = self._reduce([np.zeros(size) for size in self.shape])
            self.observed = [mode.inside for mode in unweighted.sums]

    def step(self) -> bool:
        """Returns whether the fit is exact, or has stopped improving."""
        self.iteration += 1
        self._make_room_for_bases()
        reduced = self._reduce(self.clip.weights())
        self._make_room_for_bases()
        with self.problem.slabs.all_cores():
            return self._update(reduced)

    @property
    def levelled(self) -> bool:
        """Whether the ranks only creep up, and that no longer shortens the code. A model that is
        far behind the best so far has grown by fitting noise."""
        pairs = zip(self.model.ranks, self.earlier_ranks, strict=True)
        growth = max(rank / max(earlier, 1) for rank, earlier in pairs)
        progress = self.progress
        near = progress.length - progress.shortest < _FAR_BEHIND
        return 1 < growth < _CREEP and progress.gain < _LITTLE_GAIN and near

    def _make_room_for_bases(self) -> None:
        """The pass and the update each leave a few copies of a long basis on the heap."""
        problem, bases = self.problem, self.model.bases
        share = _LONG_BASIS * np.finfo(problem.slabs.dtype).bits / 64
        if any(is_tall(basis) and basis.size > share * problem.entries for basis in bases):
            problem.slabs.make_room(True)

    def _update(self, reduced: Reduced) -> bool:
        before, clip, root = self.model, self.clip, math.sqrt(self.problem.entries)
        step, slice_steps = step_sizes(reduced.sums, before.parameters)
        step, slice_steps = step * clip.level, [s * clip.level for s in slice_steps]
        # Single precision serves for a large model while the errors are far above its rounding.
        large = before.core.size > 2**15 or any(map(is_tall, before.bases))
        if not (large and self.error > 1e-4 * np.linalg.norm(before.core)):
            reduced.gradients.update((n, as_double(g)) for n, g in reduced.gradients.items())
        moved, values = advanced(before, reduced.gradients, step, slice_steps)

        self.size = max(float(np.linalg.norm(moved.core)), self.problem.typical)
        rounding = 8 * self.problem.epsilon * self.size
        edges = choose.noise_edges(reduced.sums, moved.bases)
        edges = [np.maximum(self.progress.margin * step * edge, rounding) for edge in edges]
        self.model = self._with_ranks(moved, values, edges)
        self.error = max(distance(before, self.model), rounding)

        tol = max(self.problem.tolerance(1e-7) * min(self.size, self.spread), rounding)
        converged = max(self.error, clip.level * root / 30) <= tol
        if converged and not lagging(reduced.sums, self.observed):
            ranks = choose.ranks_above(values, [10 * tol] * len(self.shape))
            self.model = moved.truncated(attainable(list(map(min, ranks, self.model.ranks))))
            self.exact, self.error = True, tol
            return True

        # Exact zeros are mostly padding or an empty background, which is no measure of the noise.
        errors = np.sort(np.abs(reduced.residuals[np.abs(reduced.values) > 0]))
        sizes = [model.parameters / self.problem.observed for model in (before, self.model)]
        errors = errors[int(len(errors) * sizes[0]) :]  # a fit passes through about so many
        if errors.size and self.progress.record(
            errors + rounding / root, sizes[0], sizes[1], clip.level
        ):
            # A clip that is still closing would hide this model's outliers from whoever judges it.
            median = errors[len(errors) // 2]
            rested = _AT_REST * median if median > rounding / root else math.inf
            self.best = before, Clip(min(clip.level, rested), clip.profiles)
            self.untested = self.iteration > 1
        inside = float(reduced.sums[0].inside.sum())
        stalled = self.progress.stalled or self.iteration == _MOST_ITERATIONS
        if not errors.size or stalled or self._grows_into_noise(before, inside):
            self.model, self.clip = self.best
            return True
        unsure = self.error / root * headroom(moved.bases, values, sizes[1])
        least = max(unsure, errors[int(0.15 * len(errors))])
        self.clip = clip.adapted(reduced.sums, self.observed, least)
        pairs = zip(clip.profiles, self.clip.profiles, strict=True)
        self.model = self.model.rescaled([old / new for old, new in pairs])
        return False

    def _grows_into_noise(self, judged: Model, inside: float) -> bool:
        """Whether the ranks go on far past those of the best model, which leaves only noise.

        If few entries are `inside` the clip, it is closing on what outliers hid, and may find more.
        A small tensor goes on regardless, as that is cheap.
        """
        more = max(np.subtract(self.model.ranks, self.best[0].ranks))
        grown = more > UNSEEN and judged is not self.best[0] and not self.levelled
        closing = 2 * inside < self.problem.observed
        if not (self.untested and grown) or closing or self.problem.entries < ENTRIES:
            return False
        self.untested, (model, clip) = False, self.best
        weights = [np.exp(-logs / 2) for logs in self._log_variances(clip)]
        tucker = self._tucker(model, clip, self.problem.settings.modes)
        return is_white(self.problem, tucker, weights, REACH)

    def ranks(self) -> dict[int, int]:
        pairs = zip(self.modes, self.model.ranks, strict=True)
        return {group[0]: rank for group, rank in pairs if group[0] in self.problem.settings.modes}

    def tucker(self, modes: tuple[int, ...]) -> Tucker:
        """The model in the data's units and modes, with all but these `modes` free."""
        return self._tucker(self.model, self.clip, modes)

    def thresholded(self, modes: tuple[int, ...]) -> Thresholded:
        """The fit, with the threshold beyond which an entry of a typical slice is an outlier."""
        model, accuracy = self.tucker(modes), self.error / math.sqrt(self.problem.entries)
        if self.exact:
            return Thresholded(model, ERROR_PEAK * accuracy, accuracy, 0.0)
        return Thresholded(model, REACH * self.clip.level, accuracy, self.clip.level)

    def log_variances(self) -> list[Array]:
        """For each slice of each of the tensor's modes, its term in the logarithm of τ²."""
        return self._log_variances(self.clip)

    def _tucker(self, model: Model, clip: Clip, modes: tuple[int, ...]) -> Tucker:
        core, factors, shape = model.core, {}, []
        parts = zip(self.modes, model.factors, clip.profiles, strict=True)
        for n, (group, factor, profile) in enumerate(parts):
            if group[0] in modes:
                factors[group[0]] = scaled(profile, factor)
                shape.append(factor.shape[1])
            else:
                core = mode_product(scaled(profile, factor), core, n)
                shape += [self.problem.slabs.shape[mode] for mode in group]
        return Tucker(core.reshape(shape), factors)

    def _log_variances(self, clip: Clip) -> list[Array]:
        terms = []
        for group, profile in zip(self.modes, clip.profiles, strict=True):
            logs = 2 * np.log(profile).reshape([self.problem.slabs.shape[n] for n in group])
            for axis in range(logs.ndim):
                mean = logs.mean(tuple(set(range(logs.ndim)) - {axis}))
                terms.append(mean - logs.mean() * (axis > 0))
        return [term + 2 * math.log(clip.level) / len(terms) for term in terms]

    def _reduce(self, weights: list[Array]) -> Reduced:
        slabs, model = self.problem.slabs, self.model
        estimate = Estimate.of(model, self.clip.profiles, slabs.dtype)
        probe = Probe(estimate, model.bases, weights, REACH, self.problem.positions)
        return reduce_residual(self.problem, probe)

    def _with_ranks(self, moved: Model, values: list[Array], edges: list[Array]) -> Model:
        problem, ranks = self.problem, choose.ranks_above(values, edges)
        ranks = choose.allowed(ranks, self.bounds, self.shape, problem.observed, problem.slabs.room)
        widths = choose.widths(ranks, self.earlier_ranks, self.shape)
        if self.iteration < 3:  # random directions need a step or two to find anything
            widths = [max(width, _FIRST_WIDTH) for width in widths]
        self.earlier_ranks = self.model.ranks
        kept = choose.shrunk(moved.truncated(ranks), values, edges)
        return kept.with_spares(widths, problem.rng(self.iteration))


def _first_guess(problem: Problem, whole: float) -> tuple[float, float]:
    """A constant, if the data has an offset, and a clip that leaves this share of it `whole`."""
    centre = float(np.median(problem.sample.real)) if problem.sample.size else 0.0
    if centre and abs(centre) <= np.median(np.abs(problem.sample - centre)):
        centre = 0.0
    distances = np.abs(problem.sample - centre)
    distances = distances[(distances > 0) & (distances < _WILD * problem.top)]
    if not distances.size:
        return centre, problem.typical
    median, wide = np.quantile(distances, [0.5, whole])
    return centre, float(np.clip(wide, 2 * median, 1e6 * median))
