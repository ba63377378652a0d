"""The low-rank background. In each channel of frame t, with s the still image,

    b_t = s + g_t s + o_t + d_t · ∇s + Σ_k c_tk u_k.

The gain and the offset hold changes of exposure, and d_t a shift by part of a pixel. The patterns
u_k hold whatever else recurs where no object is: patchy sun, a lamp, or the sway of a tree.
"""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.sampling import sample_positions
from pasd.blocks.threads import threaded_slabs
from pasd.solvers.problem import Settings, survey
from pasd.solvers.tucker.descent.solver import Descent

_PROBES = 800  # pixels that decide a frame's coefficients, and the temporal factors
_REWEIGHTINGS = 5
_CLEAR, _REJECTION = 0.3, 3.0  # this share of a frame is background, and sets the scale of the rest
_EXACT = 3e-3  # residuals this small, in spans, are all equally good
_GLARE = 2.0  # in spans; a stuck pixel far outside the range would dominate the fit
_MOST_PATTERNS = 6
_DESCENT_STEPS = 5
_MOST_LEVERAGE = 0.5
_RIDGE = 2.0  # a pattern is held back as by this many frames that lack it


class Subspace:
    """`still` is (c, h, w), and `patterns` is (rank, c, h, w)."""

    def __init__(self, still: Array, patterns: Array | None, seed: int) -> None:
        self.still, self.seed = still, seed
        self.probes = sample_positions(still.shape[1:], _PROBES, seed)
        flat = still.reshape(len(still), 1, -1)
        tone = (flat - np.median(flat[..., self.probes], axis=2, keepdims=True)).clip(
            -_GLARE, _GLARE
        )
        terms = [tone, np.ones_like(tone)]
        if patterns is not None:
            slopes = (np.gradient(still, axis=axis) for axis in (1, 2) if still.shape[axis] > 2)
            terms += [slope.reshape(tone.shape).clip(-_GLARE, _GLARE) for slope in slopes]
            terms.append(patterns.reshape(len(patterns), *tone.shape[::2]).swapaxes(0, 1))
        self._terms = np.concatenate(terms, axis=1)

    def backgrounds(self, frames: Array) -> Array:
        changes = (self._coefficients(frames) @ self._terms).reshape(frames.shape)
        return np.asarray(np.add(changes, self.still, out=changes))

    def at_probes(self, pictures: Array) -> Array:
        return pictures.reshape(*pictures.shape[:-2], -1).take(self.probes, axis=-1)

    def _coefficients(self, frames: Array) -> Array:
        """(n, c, 1, terms), by Geman and McClure's estimate. No frame depends on another."""
        terms = self._terms.take(self.probes, axis=-1)
        count = terms.shape[1]
        pairs = (terms[:, :, None] * terms[:, None]).reshape(len(terms), count**2, -1).mT
        change = (self.at_probes(frames) - self.at_probes(self.still))[:, :, None]
        seen = ~np.isnan(change)
        change, place = np.where(seen, change, 0), (_CLEAR * seen.any(1).sum(-1)).astype(int)
        residual, unseen = change, np.where(seen.any(1), 0, np.float32(np.inf))
        for _ in range(_REWEIGHTINGS):
            squares = np.mean(residual**2 * seen, axis=1) + unseen
            usual = np.take_along_axis(np.sort(squares), place[..., None], -1).clip(max=1)
            scale = (_REJECTION * np.sqrt(usual) + _EXACT) ** 2
            weights = seen * (1 / (1 + squares / scale) ** 2)[:, None]
            gram = (weights @ pairs).reshape(*frames.shape[:2], count, count).astype(float)
            gram += (scale[..., None] + 1e-6 * gram.max((2, 3), keepdims=True)) * np.eye(count)
            solved = np.linalg.solve(gram, ((weights * change) @ terms.mT).mT).mT
            residual = change - solved.astype(np.float32) @ terms
        return np.asarray(solved, np.float32)


class Fit(NamedTuple):
    """A subspace, and the share that each frame of the sample had in its own background."""

    subspace: Subspace
    leverage: Array

    @classmethod
    def of(cls, residual: Array, exposed: Subspace, clear: Array) -> Self:
        """Learn from the `clear` pixels what `exposed` leaves in the sample's `residual`."""
        residual, weights = residual.clip(-_GLARE, _GLARE), clear.astype(np.float32)
        known = exposed.at_probes(weights)[:, None] > 0.5
        factors, used = _temporal_factors(exposed.at_probes(residual), known, exposed.seed)
        design = np.c_[np.ones(len(residual)), factors].astype(np.float32)
        weights *= used[:, None, None]
        loadings = _regression(design, residual, weights)
        leverage = used * np.sum(design[:, 1:] ** 2, axis=1) / np.float32(used.sum())
        return cls(Subspace(exposed.still + loadings[0], loadings[1:], exposed.seed), leverage)


def _temporal_factors(changes: Array, known: Array, seed: int) -> tuple[Array, Array]:
    """Each frame's factors, with mean 0 and variance 1 over the frames that are used.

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
    """The rows of the robust low-rank fit, in an orthonormal basis. The solver finds the rank."""
    if min(matrix.shape) < 3 or not matrix[known].any():
        return np.zeros((len(matrix), 0))
    with threaded_slabs(matrix, known, Layout(matrix.shape, (0, 1)), matrix.dtype, 1) as slabs:
        problem = survey(slabs, Settings((0,), {0: _MOST_PATTERNS}, seed=seed))
        descent = Descent(problem, whole=1.0)
        model = descent.tucker((0,))
        # Once it stalls, the descent drops the weak patterns. Shrunk, they still help the mask.
        for _ in range(_DESCENT_STEPS):
            if descent.exact or (descent.step() and not descent.exact):
                break
            model = descent.tucker((0,))
    root = np.linalg.qr(model.core.T).R
    return np.asarray(model.factors[0] @ root.T * problem.unit)


def _regression(design: Array, pictures: Array, weights: Array) -> Array:
    """Weighted least squares at each pixel, whose channels share one small normal matrix."""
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
