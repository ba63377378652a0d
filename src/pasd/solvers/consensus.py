"""The sum of nuclear norms, split as TensorLy splits it.

    minimise    λ Σ_n ‖J_n,(n)‖_* + ‖W ∘ E‖₁
    subject to  T = D + E  and  D = J_n,  for every mode n.

`snn` has the same optimum and no D. But a run on a geometric schedule usually ends short of the
optimum, at a point that depends on the splitting, so only this one gives TensorLy's answers.
The state is D, E, A = Y/μ for the first constraint, and G_n = D + Y_n/μ for the others.
"""

import math
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.compiling import kernel
from pasd.linalg.products import gram
from pasd.linalg.spectral import shrinker, spectrum
from pasd.solvers.schedules import Schedule
from pasd.solvers.subspace import Subspace, measure_all, project_all

_RESOLVED = math.sqrt(np.finfo(float).eps)  # the least singular value of a Gram matrix, over σ₁


class TallUnfolding(Subspace):
    """Mode 0 with more rows than columns: SVT(G) = G S, with S from the small Gram matrix."""

    def project(self, slab: Slab) -> Array:
        return gram(self._matrix(slab), 1)

    def measure(self, projected: Any) -> None:
        self.values, self.vectors = spectrum(projected)

    def threshold(self, level: float, dtype: np.dtype) -> int:
        self.level = level
        self.lift = shrinker(self.values, self.vectors, level).T.astype(dtype)
        return self.rank_above(0.0)

    def expand(self, slab: Slab, out: Array | None = None) -> Array:
        rows = None if out is None else out.reshape(len(out), -1)
        fit: Array = np.matmul(self._matrix(slab), self.lift, out=rows)
        return fit.reshape(slab[self.target].shape)

    def _matrix(self, slab: Slab) -> Array:
        return slab[self.target].reshape(len(slab[self.target]), -1)


class Consensus:
    """`weight` is λ, and `entry_weights` is W with the slabs' axes. No entry may be NaN."""

    def __init__(
        self, slabs: Slabs, weight: float, entry_weights: Array, schedule: Schedule
    ) -> None:
        self.slabs, self.weight, self.schedule = slabs, weight, schedule
        self.spaces = [Subspace(n, f"G{n}", None) for n in range(len(slabs.shape))]
        if slabs.shape[0] > math.prod(slabs.shape[1:]):  # only the longest axis can be so
            self.spaces[0] = TallUnfolding(0, "G0", None)
        names = ["D", "E", "A", *(space.target for space in self.spaces)]
        slabs.allocate(*names)
        slabs.sum(_start, names, entry_weights)

    def step(self) -> tuple[float, float]:
        """Run one iteration; return ‖T − D − E‖ and the largest ‖D − J_n‖."""
        slabs, schedule = self.slabs, self.schedule
        measure_all(self.spaces, slabs.sum(project_all, self.spaces))
        for space in self.spaces:
            # Values that rounding made zero would be cut at any μ, and the residual would stall.
            space.values = np.maximum(space.values, _RESOLVED * space.values[0])
            space.threshold(self.weight / schedule.mu, slabs.dtype)
        rho = schedule.ratio()
        misfit, *disagreements = np.sqrt(slabs.sum(_update, self.spaces, 1 / schedule.mu, 1 / rho))
        schedule.mu *= rho
        return float(misfit), float(max(disagreements))

    def parts(self) -> list[Array]:
        """D and E, with the caller's axes."""
        return self.slabs.collect(_parts, [self.slabs.dtype] * 2)


def _start(slab: Slab, names: list[str], entry_weights: Array) -> None:
    slab["W"] = np.array(entry_weights[slab.rows], slab["data"].real.dtype, order="C")
    for name in names:
        slab[name][...] = 0


def _parts(slab: Slab) -> tuple[Array, Array]:
    return slab["D"], slab["E"]


def _update(slab: Slab, spaces: list[Subspace], threshold: float, decay: float) -> Array:
    data = slab["data"]
    fits = [space.expand(slab, slab.scratch.like(data, f"Z{space.mode}")) for space in spaces]
    real = data.real.dtype.type
    return _sweep(
        tuple(slab[name].ravel() for name in ("data", "W")),
        tuple(slab[name].ravel() for name in ("D", "E", "A")),
        tuple(slab[space.target].ravel() for space in spaces),
        tuple(fit.ravel() for fit in fits),
        real(threshold),
        real(decay),
    )


@kernel
def _sweep(
    given: tuple[Array, ...],
    state: tuple[Array, ...],
    targets: tuple[Array, ...],
    fits: tuple[Array, ...],
    threshold: Any,
    decay: Any,
) -> Array:
    """The steps of D, E and the multipliers, in place. Returns ‖T − D − E‖² and the ‖D − J_n‖²."""
    (data, weights), (low, sparse, dual) = given, state
    share = type(threshold)(1 / (len(targets) + 1))
    squares = np.zeros(len(targets) + 1)
    for i in range(len(data)):
        total = data[i] - sparse[i] + dual[i]
        for n in range(len(targets)):
            targets[n][i] -= low[i]  # leaves Y_n/μ
            total += fits[n][i] - targets[n][i]
        low[i] = share * total
    square = 0.0
    for i in range(len(data)):
        gap, reach = data[i] - low[i] + dual[i], threshold * weights[i]
        kept = gap if abs(gap) <= reach else reach * (gap / abs(gap))
        square += abs(kept - dual[i]) ** 2
        sparse[i], dual[i] = gap - kept, decay * kept
    squares[0] = square
    for n in range(len(targets)):
        target, fit, square = targets[n], fits[n], 0.0
        for i in range(len(data)):
            square += abs(low[i] - fit[i]) ** 2
            target[i] = low[i] + decay * (target[i] + (low[i] - fit[i]))
        squares[n + 1] = square
    return squares
