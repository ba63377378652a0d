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
from pasd.linalg.products import adjoint, gram, mode_product
from pasd.linalg.spectral import spectrum
from pasd.solvers.convex.schedules import Schedule

_RESOLVED = math.sqrt(np.finfo(float).eps)  # the least singular value of a Gram matrix, over σ₁


class Svt:
    """The exact SVT of one unfolding of G_n, through the smaller of its Gram matrices.

    A `Subspace` would be cheaper, but lags one iteration behind G_n and so changes the iterates.
    """

    def __init__(self, mode: int, shape: tuple[int, ...]) -> None:
        self.mode, self.target = mode, f"G{mode}"
        self.tall = shape[mode] ** 2 > math.prod(shape)  # only mode 0, the longest, can be
        self.across_slabs = mode == 0 and not self.tall
        self.axis = 1 if self.tall else mode  # a tall unfolding is thresholded from the right
        self.factors: list[Array] = []  # applied in turn along `axis`
        self.source: Array = np.empty(0)  # across slabs, what the last factor is applied to

    def gram_term(self, slab: Slab) -> Array | list[Array]:
        """Return the slab's term of the Gram matrix, or its rows if that needs them all."""
        target = self._view(slab[self.target])
        return [target] if self.across_slabs else gram(target, self.axis)

    def threshold(self, total: Any, level: float, dtype: np.dtype) -> None:
        """Set the SVT's `factors`, from the sum of `gram_term` over the slabs."""
        if self.across_slabs:
            self.source = np.concatenate(total)
            total = gram(self.source, 0)
        values, vectors = spectrum(total)
        # Values that rounding made zero would be cut at any μ, and the residual would stall.
        values = np.maximum(values, _RESOLVED * values[0])
        kept = values > level
        down, up = adjoint(vectors[:, kept]), vectors[:, kept] * (1 - level / values[kept])
        factors = [down, up] if 2 * len(down) < len(values) else [up @ down]
        self.factors = [factor.astype(dtype) for factor in factors]
        if self.across_slabs and len(factors) > 1:
            self.source = mode_product(self.factors[0], self.source, 0)

    def expand(self, slab: Slab) -> Array:
        """Return the slab's part of J_n."""
        source, last = self._view(slab[self.target]), self.factors[-1]
        out = slab.scratch.like(source, f"Z{self.mode}")
        if self.across_slabs:
            source, last = self.source, last[slab.rows]
        elif len(self.factors) > 1:
            source = mode_product(self.factors[0], source, self.axis)
        return mode_product(last, source, self.axis, out)

    def _view(self, array: Array) -> Array:
        return array.reshape(len(array), -1) if self.tall else array


class Consensus:
    """The ADMM. `weight` is λ, and `entry_weights` is W with the slabs' axes. T has no NaN."""

    def __init__(
        self, slabs: Slabs, weight: float, entry_weights: Array, schedule: Schedule
    ) -> None:
        self.slabs, self.weight, self.schedule = slabs, weight, schedule
        self.svts = [Svt(mode, slabs.shape) for mode in range(len(slabs.shape))]
        names = ["D", "E", "A", *(svt.target for svt in self.svts)]
        slabs.allocate(*names)
        slabs.sum(_initialise, names, entry_weights)

    def step(self) -> tuple[float, float]:
        """Run one iteration; return ‖T − D − E‖ and the largest ‖D − J_n‖."""
        slabs, schedule = self.slabs, self.schedule
        for svt, total in zip(self.svts, slabs.sum(_gram_terms, self.svts), strict=True):
            svt.threshold(total, self.weight / schedule.mu, slabs.dtype)
        rho = schedule.ratio()
        misfit, *disagreements = np.sqrt(slabs.sum(_update, self.svts, 1 / schedule.mu, 1 / rho))
        schedule.mu *= rho
        return float(misfit), float(max(disagreements))

    def parts(self) -> list[Array]:
        """Return D and E, with the caller's axes."""
        return self.slabs.collect(lambda slab: (slab["D"], slab["E"]), [self.slabs.dtype] * 2)


def _initialise(slab: Slab, names: list[str], entry_weights: Array) -> None:
    slab["W"] = np.array(entry_weights[slab.rows], slab["data"].real.dtype, order="C")
    for name in names:
        slab[name][...] = 0


def _gram_terms(slab: Slab, svts: list[Svt]) -> tuple[Array | list[Array], ...]:
    return tuple(svt.gram_term(slab) for svt in svts)


def _update(slab: Slab, svts: list[Svt], threshold: float, decay: float) -> Array:
    real = slab["W"].dtype.type
    return _sweep(
        tuple(slab[name].ravel() for name in ("data", "W")),
        tuple(slab[name].ravel() for name in ("D", "E", "A")),
        tuple(slab[svt.target].ravel() for svt in svts),
        tuple(svt.expand(slab).ravel() for svt in svts),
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
    """Update D, E and the multipliers in place. Return ‖T − D − E‖² and the ‖D − J_n‖²."""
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
        gap, limit = data[i] - low[i] + dual[i], threshold * weights[i]
        kept = gap if abs(gap) <= limit else limit * (gap / abs(gap))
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
