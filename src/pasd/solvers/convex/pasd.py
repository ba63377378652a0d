"""Parallel active subspace decomposition (Jiang and Ng).

    minimise    Σ_n λ_n ‖V_n‖_* + ‖E‖₁
    subject to  T = fold_n(U_n V_n) + E  and  U_nᴴ U_n = I,  for each low-rank mode n.

In the paper, an iteration is two passes over the slabs. The first projects G_n = T − E + Y_n/μ on
U_n. The second forms the Z_n = U_n V_n, updates E and the multipliers, and gathers the next U_n,
all while the slab is in cache. While the U_n turn only a little, the adaptive schedule has the
second pass project the new G_n on the old U_n, and skips the next first pass.

The state is T − E and the G_n; the multipliers live inside the G_n.
"""

import math
from functools import partial
from statistics import fmean
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.spectral import orthonormal
from pasd.linalg.sweeps import admm_sweep
from pasd.solvers.convex.initialisation import (
    fill_clipped,
    first_power_step,
    least_penalty,
    random_basis,
)
from pasd.solvers.convex.precision import (
    PROMOTION_RESIDUAL,
    ROUNDED,
    extra_single_steps,
    initial_dtype,
    promote,
    round_data,
    sparse_part,
)
from pasd.solvers.convex.schedules import Adaptive, Entrywise, Relaxed, Schedule, relative_residuals
from pasd.solvers.convex.subspace import Subspace, mean_fit, project_all
from pasd.solvers.loop import Fit, Step
from pasd.solvers.problem import Problem

FIRST_WIDTH = 12  # columns of a U_n whose rank bound is to be found
_LONG = 32  # an axis of this length has room to be low-rank
_STEADY = 0.2  # the largest `Subspace.drift` at which the projection on the old U_n is reused


class Pasd:
    """The ADMM of Algorithm 1. A mode with no entry in `bounds` adapts the width of its U_n."""

    def __init__(
        self,
        problem: Problem,
        weights: dict[int, float],
        bounds: dict[int, int],
        schedule: Schedule,
        name: str = "",
    ) -> None:
        self.problem, self.weights, self.schedule = problem, weights, schedule
        self.bounds = dict(bounds)
        is_paper = isinstance(schedule, Entrywise)
        # At full rank U_n just spans G_n, and needs no Procrustes step.
        self.procrustes_modes = [
            n for n in bounds if is_paper and bounds[n] < min(problem.unfolding(n))
        ]
        self.clean = f"{name}T-E"
        adaptive = isinstance(schedule, Adaptive)
        self.dtype = initial_dtype(problem) if adaptive else problem.slabs.dtype
        self.subspaces = [Subspace(n, f"{name}G{n}", self._first_basis(n)) for n in weights]
        self.iteration = 0
        self.ranks: dict[int, int] = {}
        self.error = 0.0
        self.extra_steps = extra_single_steps(schedule.tol)
        self.steady = False  # whether the last step hardly turned the U_n
        self.projected_ahead = False  # whether its pass projected the new G_n

        slabs, targets = problem.slabs, [space.target for space in self.subspaces]
        if self.source == ROUNDED:
            slabs.allocate(ROUNDED, dtype=self.dtype)
            slabs.sum(round_data)
        slabs.allocate(self.clean, *targets, dtype=self.dtype)
        # The paper starts from T itself, which is safe only within the threshold of its first step.
        ceiling = max(problem.ceiling, 1 / schedule.mu) if is_paper else problem.ceiling
        slabs.sum(fill_clipped, self.source, [self.clean, *targets], ceiling)
        random = [space for space in self.subspaces if space.mode not in self.procrustes_modes]
        first_power_step(problem, random)

    @property
    def source(self) -> str:
        """The name of the slabs' array that stands for T."""
        return "data" if self.dtype == self.problem.slabs.dtype else ROUNDED

    def step(self) -> Step:
        slabs, schedule, count = self.problem.slabs, self.schedule, len(self.subspaces)
        self.iteration += 1

        self._prepare_svts()
        rho = schedule.ratio()
        scalars = 1 / (schedule.mu * count), 1 / rho, schedule.tol, schedule.relaxation
        sums, crosses, projections = slabs.sum(
            _update, self.subspaces, self.source, self.clean, scalars, self.steady
        )
        schedule.mu *= rho
        formers = [space.basis for space in self.subspaces]
        growing = [self._update_basis(*pair) for pair in zip(self.subspaces, crosses, strict=True)]
        self.projected_ahead = self.steady
        self.steady = isinstance(schedule, Adaptive) and all(
            map(_is_steady, self.subspaces, formers)
        )
        if self.projected_ahead and self.steady:
            for space, total, former in zip(self.subspaces, projections, formers, strict=True):
                space.set_projection(total, former)
            self.steady = self._set_thresholds() == self.ranks

        saturated = all(self._at_bound(self.ranks))
        residuals, norm = relative_residuals(sums, count, self.problem.typical, saturated)
        self.error = max(residuals.primal, residuals.change, self.problem.epsilon) * norm
        done = schedule.record(residuals) and not any(growing)
        if self.source == ROUNDED and residuals.primal < PROMOTION_RESIDUAL and not done:
            self.extra_steps -= 1
            if self.extra_steps < 0:
                self._promote()
        return Step(residuals.primal, residuals.change, dict(self.ranks), done)

    def finish(self) -> Fit:
        if self.projected_ahead:  # the projections that gave the last Z_n are gone
            self._prepare_svts()
        spent = [space.target for space in self.subspaces] + [ROUNDED] * (self.source == ROUNDED)
        self.problem.slabs.release(*spent)
        ranks = {space.mode: space.rank_above(self.error) for space in self.subspaces}
        return Fit(
            split=partial(_split, subspaces=self.subspaces, clean=self.clean),
            ranks=ranks,
            accuracy=self.error / math.sqrt(self.problem.entries),
            weights=self.weights,
            converged=self.schedule.converged(),
            saturated=any(self._at_bound(ranks)),
            warnings=self.schedule.warnings(self.problem.typical),
        )

    def _prepare_svts(self) -> None:
        """Project the G_n and set the SVTs that give the next Z_n, unless the last step has."""
        if self.projected_ahead and self.steady:
            return
        project_all(self.problem.slabs, self.subspaces)
        if not self.schedule.mu:
            self.schedule.mu = self.schedule.start * least_penalty(self.subspaces, self.weights)
        self.ranks = self._set_thresholds()

    def _set_thresholds(self) -> dict[int, int]:
        """Set each SVT's threshold to λ_n/μ, and return the ranks."""
        return {
            space.mode: space.threshold(self.weights[space.mode] / self.schedule.mu, self.dtype)
            for space in self.subspaces
        }

    def _promote(self) -> None:
        """Continue in the data's precision."""
        self.steady = False
        promote(self.problem.slabs, self.clean, [space.target for space in self.subspaces])
        self.dtype = self.problem.slabs.dtype
        for space in self.subspaces:
            if space.basis is not None:
                space.basis = orthonormal(space.basis)

    def _at_bound(self, ranks: dict[int, int]) -> list[bool]:
        """Return for each mode whether its rank has reached a bound that is below full rank."""
        return [
            rank == self.bounds.get(n) and rank < min(self.problem.unfolding(n))
            for n, rank in ranks.items()
        ]

    def _first_basis(self, mode: int) -> Array | None:
        width = self.bounds.get(mode, FIRST_WIDTH)
        if mode in self.procrustes_modes:
            return np.eye(self.problem.slabs.shape[mode], width, dtype=self.problem.slabs.dtype)
        return random_basis(self.problem, mode, width, self.dtype)

    def _update_basis(self, space: Subspace, cross: Any) -> bool:
        """Update U_n, and return whether it had too few columns."""
        if space.mode in self.procrustes_modes:
            space.procrustes_step(cross)
            return False
        rank, width = self.ranks[space.mode], len(space.values)
        wanted = width if space.mode in self.bounds else self._width_for(space.mode, rank, width)
        space.power_step(cross)
        if wanted != width:
            space.resize(wanted, self.problem.rng(space.mode, self.iteration))
        return rank == width < wanted

    def _width_for(self, mode: int, rank: int, width: int) -> int:
        """Return U_n's next width: double if the rank fills it, or else a few above the rank.

        If memory does not allow mode 0 to grow, its present width becomes its bound.
        """
        wanted, spare = width, max(2, rank // 5)
        if rank == width:
            wanted = 2 * width
        elif not rank + spare // 2 <= width <= max(rank + 3 * spare, FIRST_WIDTH):
            wanted = rank + spare
        rows, columns = self.problem.unfolding(mode)
        wanted = min(wanted, rows, columns)
        gathered = 4 * wanted * columns * self.problem.slabs.dtype.itemsize  # copies of Uᴴ G
        if mode == 0 and wanted > width and gathered > self.problem.slabs.room:
            wanted = self.bounds[0] = width
        return wanted


def pasd(problem: Problem) -> Pasd:
    bounds = problem.settings.bounds
    if problem.settings.schedule == "paper":  # Algorithm 1 has no way to raise a bound
        bounds = bounds or full_ranks(problem)
    return Pasd(problem, chosen_weights(problem), bounds, chosen_schedule(problem))


def chosen_schedule(problem: Problem) -> Schedule:
    if problem.settings.schedule == "paper":  # its constants are in the caller's units
        unit, tol = problem.unit, problem.settings.tol or 1e-5
        return Entrywise(tol / unit, mu=1e-4 * unit, rho=1.1, mu_max=1e10 * unit)
    return Relaxed(problem.tolerance(4e-7), start=1.3)


def chosen_weights(problem: Problem) -> dict[int, float]:
    """Return the λ_n: the paper's, but lower on short axes unless its schedule is asked for.

    λ_n = √max(I_n, J_n) would suit mode n alone, and the paper gives each a share of 1/N. But a
    short axis, such as colour, cannot have a rank far below its length, and its norm then only
    moves good entries into E. So the shares fall with the length, and still add up to one.
    """
    weights, shape = paper_weights(problem), problem.slabs.shape
    if problem.settings.weights or problem.settings.schedule == "paper":
        return weights
    long = min(_LONG, max(shape[n] for n in weights) / 2)
    shares = {n: min(shape[n] / long, 1) ** 2 for n in weights}
    return {n: weights[n] * shares[n] / fmean(shares.values()) for n in weights}


def paper_weights(problem: Problem) -> dict[int, float]:
    """Return the caller's weights, or λ_n = √max(I_n, J_n) / N."""
    modes = problem.settings.modes
    defaults = {n: math.sqrt(max(problem.unfolding(n))) / len(modes) for n in modes}
    return problem.settings.weights or defaults


def full_ranks(problem: Problem) -> dict[int, int]:
    return {n: min(problem.unfolding(n)) for n in problem.settings.modes}


def _update(
    slab: Slab,
    subspaces: list[Subspace],
    source: str,
    clean: str,
    scalars: tuple[float, ...],
    projects: bool,
) -> tuple[tuple[float, ...], tuple[Any, ...], tuple[Any, ...]]:
    """Run the second pass on a slab. Return the sweep's sums, the crosses and the projections."""
    data = slab[source]
    fits = [space.expand(slab, slab.scratch.like(data, f"Z{space.mode}")) for space in subspaces]
    sums = admm_sweep(
        data.ravel(),
        slab[clean].ravel(),
        tuple(slab[space.target].ravel() for space in subspaces),
        tuple(fit.ravel() for fit in fits),
        *map(data.real.dtype.type, scalars),
    )
    crosses: list[Any] = []
    projections: list[Any] = []
    for space in reversed(subspaces):  # each G_n is used twice while it is in cache
        crosses.insert(0, space.cross(slab))
        if projects:
            projections.insert(0, space.project(slab))
    return sums, tuple(crosses), tuple(projections)


def _is_steady(space: Subspace, former: Array | None) -> bool:
    """Return whether U_n is so near the `former` one that a projection on that can be reused."""
    if space.basis is None or former is None:
        # A second projection of the whole of mode 0 would take as much memory as the tensor.
        return space.basis is former and space.mode != 0
    return space.basis.shape == former.shape and space.drift() < _STEADY


def _split(slab: Slab, subspaces: list[Subspace], clean: str) -> tuple[Array, Array]:
    low_rank = mean_fit(slab, subspaces).astype(slab["data"].dtype, copy=False)
    return low_rank, sparse_part(slab, clean)
