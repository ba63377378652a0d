"""The low-rank background. In each channel of frame t, with s the still image,

    b_t = s + g_t s + o_t + d_t · ∇s + Σ_k c_tk u_k.

The gain and the offset hold changes of exposure, and d_t a shift by part of a pixel. The patterns
u_k hold whatever else recurs where no object is: patchy sun, a lamp, or the sway of a tree.
"""

from functools import partial
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.threads import threaded_slabs
from pasd.linalg.compiling import kernel
from pasd.linalg.sharing import even_slices, parallel_map
from pasd.robust.sampling import sample_positions
from pasd.solvers.problem import Settings, survey
from pasd.solvers.tucker.descent.solver import Descent

_PROBES = 800  # pixels that decide a frame's coefficients, and the temporal factors
_REWEIGHTINGS = 5
# At least this share of a frame is background, so that quantile of the residuals sets their scale.
_BACKGROUND_SHARE, _REJECTION = 0.3, 3.0
_EXACT = 3e-3  # residuals this small, in spans, are all equally good
CLIP = 2.0  # in spans; a stuck pixel far outside the range would dominate the fit
_MOST_PATTERNS = 6
_DESCENT_STEPS = 5
_MOST_LEVERAGE = 0.5
_BAND = 2**18  # entries of the sample that are regressed at once, in cache
_RIDGE = 2.0  # a pattern is held back as by this many frames that lack it


class Subspace:
    """The span of the backgrounds. `still` is (c, h, w), and `patterns` is (rank, c, h, w).

    Without patterns it is a model of exposure alone, with only the gain and the offset.
    """

    def __init__(self, still: Array, patterns: Array | None, seed: int) -> None:
        self.still, self.seed = still, seed
        self.probes = sample_positions(still.shape[1:], _PROBES, seed)
        flat = still.reshape(len(still), 1, -1)
        tone = (flat - np.median(flat[..., self.probes], axis=2, keepdims=True)).clip(-CLIP, CLIP)
        terms = [tone, np.ones_like(tone)]
        if patterns is not None:
            slopes = (np.gradient(still, axis=axis) for axis in (1, 2) if still.shape[axis] > 2)
            terms += [slope.reshape(tone.shape).clip(-CLIP, CLIP) for slope in slopes]
            terms.append(patterns.reshape(len(patterns), *tone.shape[::2]).swapaxes(0, 1))
        self._terms = np.concatenate(terms, axis=1)
        self._probed = self._terms.take(self.probes, axis=-1)

    def backgrounds(self, frames: Array) -> Array:
        """Return each frame's robust fit in the subspace."""
        changes = (self._coefficients(frames) @ self._terms).reshape(frames.shape)
        return np.asarray(np.add(changes, self.still, out=changes))

    def at_probes(self, pictures: Array) -> Array:
        return pictures.reshape(*pictures.shape[:-2], -1).take(self.probes, axis=-1)

    def _coefficients(self, frames: Array) -> Array:
        """Return (n, c, 1, terms): each frame's own Geman–McClure M-estimate, by IRLS."""
        change = self.at_probes(frames) - self.at_probes(self.still)
        seen = ~np.isnan(change).all(axis=1)
        place = np.arange(len(frames)), (_BACKGROUND_SHARE * seen.sum(axis=1)).astype(int)
        squares = np.where(seen, np.mean(np.nan_to_num(change) ** 2, axis=1), np.float32(np.inf))
        coefficients = np.empty((*frames.shape[:2], self._terms.shape[1]), np.float32)
        for _ in range(_REWEIGHTINGS):
            scales = (_REJECTION * np.sqrt(np.sort(squares)[place].clip(max=1)) + _EXACT) ** 2
            _reweighted_fit(self._probed, change, scales, squares, coefficients)
        return coefficients[:, :, None]


@kernel
def _reweighted_fit(terms: Array, change: Array, scales: Array, squares: Array, out: Array) -> None:
    """Take one IRLS step, and renew `squares`: each probe's mean squared residual, or infinity."""
    real, (channels, count, probes) = np.float32, terms.shape
    weights, residual = np.empty(probes, real), np.empty(probes, real)
    weighted, robust = np.empty(probes, real), np.empty(probes, real)
    system = np.empty((count, count + 1))
    for t in range(len(change)):
        own = squares[t]
        for p in range(probes):
            robust[p] = np.square(real(1) / (real(1) + own[p] / scales[t]))
            own[p] = real(0) if own[p] < np.inf else own[p]
        for c in range(channels):
            values = change[t, c]
            for p in range(probes):
                seen = values[p] == values[p]
                weights[p], residual[p] = (robust[p], values[p]) if seen else (real(0), real(0))
            for k in range(count):
                for p in range(probes):
                    weighted[p] = weights[p] * terms[c, k, p]
                system[k, count] = _dot(weighted, residual)
                for other in range(k + 1):
                    system[k, other] = system[other, k] = _dot(weighted, terms[c, other])
            _solve_with_ridge(system, scales[t])
            for k in range(count):
                out[t, c, k] = coefficient = real(system[k, count])
                for p in range(probes):
                    residual[p] -= coefficient * terms[c, k, p]
            for p in range(probes):
                own[p] += residual[p] ** 2 / real(channels) if values[p] == values[p] else real(0)


@kernel
def _dot(left: Array, right: Array) -> np.float32:
    total = np.float32(0)
    for p in range(len(left)):
        total += left[p] * right[p]
    return total


@kernel
def _solve_with_ridge(system: Array, ridge: float) -> None:
    """Solve augmented normal equations by Gauss–Jordan elimination; x ends in the last column."""
    count, largest = len(system), 0.0
    for k in range(count):
        largest = max(largest, system[k, k])
    for k in range(count):
        system[k, k] += ridge + 1e-6 * largest
    for k in range(count):
        for column in range(count, k - 1, -1):
            system[k, column] /= system[k, k]
        for row in range(count):
            factor = system[row, k] * (row != k)
            for column in range(k, count + 1):
                system[row, column] -= factor * system[k, column]


class Fit(NamedTuple):
    """A subspace, and the leverage of each frame of the sample on its own background."""

    subspace: Subspace
    leverage: Array

    @classmethod
    def of(cls, residual: Array, base: Subspace, clear: Array) -> Self:
        """Fit patterns to the `clear` pixels of what `base` leaves: a `residual` within ±`CLIP`."""
        weights = clear.astype(np.float32)
        known = base.at_probes(weights)[:, None] > 0.5
        factors, used = _temporal_factors(base.at_probes(residual), known, base.seed)
        design = np.c_[np.ones(len(residual)), factors].astype(np.float32)
        weights *= used[:, None, None]
        bands = even_slices(weights.shape[1], min(weights.shape[1], residual.size // _BAND + 1))
        parts = ([array[..., band, :] for band in bands] for array in (residual, weights))
        solve, work = partial(_regression, design), residual.size * design.shape[1] ** 2
        loadings = np.concatenate(parallel_map(solve, *parts, work=work), axis=-2)
        leverage = used * np.sum(design[:, 1:] ** 2, axis=1) / np.float32(used.sum())
        return cls(Subspace(base.still + loadings[0], loadings[1:], base.seed), leverage)


def _temporal_factors(changes: Array, known: Array, seed: int) -> tuple[Array, Array]:
    """Return each frame's factors, standardised over the frames that are used, and those frames.

    A frame that has a factor nearly to itself is not used: its objects would enter that pattern.
    """
    n, used = len(changes), np.ones(len(changes), bool)
    known = np.broadcast_to(known, changes.shape).reshape(n, -1)
    scores = _low_rank_scores(changes.reshape(n, -1), known, seed)
    while True:
        scores = scores - scores[used].mean(axis=0)
        left, values, right = np.linalg.svd(scores[used], full_matrices=False)
        rank = np.sum(values > _EXACT / 3 * np.sqrt(known.size))
        leverage = np.sum(left[:, :rank] ** 2, axis=1)
        if leverage.max() < _MOST_LEVERAGE:
            return scores @ right[:rank].T / values[:rank] * np.sqrt(used.sum()), used
        if 4 * used.sum() <= 3 * n:  # too few frames for so many factors
            scores, used = scores @ right[: rank - 1].T, np.ones(n, bool)
        else:
            used[np.flatnonzero(used)[leverage.argmax()]] = False


def _low_rank_scores(matrix: Array, known: Array, seed: int) -> Array:
    """Return the rows of a robust low-rank fit, in an orthonormal basis. The fit finds the rank."""
    if min(matrix.shape) < 3 or not matrix[known].any():
        return np.zeros((len(matrix), 0))
    with threaded_slabs(matrix, known, Layout(matrix.shape, (0, 1)), matrix.dtype, 1) as slabs:
        problem = survey(slabs, Settings((0,), {0: _MOST_PATTERNS}, seed=seed))
        descent = Descent(problem, inside=1.0)
        model = descent.tucker((0,))
        # Once it stalls, the descent drops the weak patterns. Shrunk, they still help the mask.
        for _ in range(_DESCENT_STEPS):
            if descent.exact or (descent.step() and not descent.exact):
                break
            model = descent.tucker((0,))
    root = np.linalg.qr(model.core.T).R
    return np.asarray(model.factors[0] @ root.T * problem.unit)


def _regression(design: Array, pictures: Array, weights: Array) -> Array:
    """Solve weighted ridge regression at each pixel, whose channels share one normal matrix."""
    count = design.shape[1]
    normal = np.tensordot(design[:, :, None] * design[:, None], weights, (0, 0))
    for k in range(count):
        normal[k, k] += _RIDGE if k else 1e-2
    solution = np.tensordot(design, pictures * weights[:, None], (0, 0))
    # Gauss and Jordan's elimination on whole pictures; LAPACK would take one pixel at a time.
    for k in range(count):
        solution[k] /= normal[k, k]
        normal[k, k:] /= normal[k, k].copy()
        for row in set(range(count)) - {k}:
            solution[row] -= normal[row, k] * solution[k]
            normal[row, k:] -= normal[row, k] * normal[k, k:]
    return solution
