"""Denoise one tile, by expectation maximisation.

    data = signal + stripes + noise,  except where an entry is missing, damaged or clipped.

Each round filters the completed data, and takes each entry's own share out of its estimate. From
those leave-one-out residuals it updates the noise's variance, the stripes and the probability that
each entry is good, and completes the data again.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.choice import best_plan, fibre_axis
from pasd.repair.denoising.collaborative import NOISELESS
from pasd.repair.denoising.damage import DamageModel
from pasd.repair.denoising.local_pca import local_signal
from pasd.repair.denoising.plans import Plan
from pasd.repair.denoising.stripes import initial_stripes, update_stripes
from pasd.repair.denoising.units import ScaledTile
from pasd.repair.denoising.variance import (
    fitted_variance,
    local_excess,
    median_of_neighbours,
    slice_factors,
)
from pasd.repair.windows import smooth_fill

_MIN_ROUNDS, _MAX_ROUNDS = 3, 10
_TOLERANCE = 0.1  # the mean change in the log variance
_REPLAN_CHANGE = 0.7  # the plan is chosen again once the log variance has changed so much
_MAX_LEVERAGE = 0.95
_LEAST_SEEN = 0.1
_COARSEST = 1 / 64  # data of fewer levels than this was counted or drawn, not rounded
_FIRST_LEVERAGE = 0.7
_MEAN_ROOT = 0.822  # of the size of a standard normal variable
_PRECISION, _TINY = 3e-6, 1e-24
_RELAXATION = 1.6  # holes that lie together would overshoot with the full leave-one-out step


class TileFit(NamedTuple):
    estimate: Array
    damaged: Array
    variance: Array
    n_iter: int


class TileEM:
    def __init__(
        self,
        tile: ScaledTile,
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> None:
        self._tile, self._rng, self._report = tile, rng, report
        self._exact = tile.background
        self._noisy = tile.usable & ~self._exact
        self._kept = self._noisy & ~tile.suspect
        self._damage = DamageModel(
            tile.data + tile.offsets,
            self._noisy,
            tile.suspect,
            tile.atoms,
            tile.resolution,
            tile.seed,
        )
        self._floor = (
            _PRECISION**2 * slice_factors(tile.repaired**2, np.ones_like(tile.data)) + _TINY
        )
        self._floor += min(tile.resolution, _COARSEST) ** 2 / 12
        self._estimate: Array | None = None
        self._n_iter = 0

        dead = self._noisy & tile.atoms.lines()
        start = smooth_fill(tile.repaired, ~dead, tile.ordered)
        # In a table, a fibre's offset is the level of a variable.
        striped = [] if tile.is_table else tile.ordered
        self._stripes = initial_stripes(start, striped, int(rng.integers(2**31)), self._poll)
        start -= self._offsets()
        prediction = median_of_neighbours(start, tile.ordered)
        kept, on_atom = self._kept, tile.atoms.labels > 0
        weights = (kept & ~on_atom).astype(np.float32)
        roots = slice_factors(np.sqrt(np.abs(start - prediction)), weights)
        self._variance = (roots / _MEAN_ROOT) ** 4 + self._floor
        # So crude a prediction can find impulses on an atom, but would take detail for the others.
        self._impute(prediction, prediction, self._variance, np.full_like(start, _FIRST_LEVERAGE))
        judged = kept & on_atom & ~dead
        self._completed: Array = np.where(judged, self._completed, start)
        self._seen: Array = np.where(judged, self._seen, kept & ~dead)

    def finish(self) -> TileFit:
        """Iterate until the variance converges, and then apply the final filters."""
        plan, drift, change = self._choose_plan(), 0.0, np.inf
        while self._n_iter < (_MAX_ROUNDS if change > _TOLERANCE else _MIN_ROUNDS):
            change = self._em_step(plan)
            drift += change
            if drift > _REPLAN_CHANGE and change < _REPLAN_CHANGE / 2:
                plan, drift, change = self._choose_plan(), 0.0, np.inf
        assert self._estimate is not None
        estimate = plan.final_estimate(
            self._completed, self._completed_variance(), self._estimate, self._rng, self._poll
        )
        estimate = self._with_local_signal(estimate, plan)
        striped = self._offsets() ** 2 > self._variance
        damaged = self._noisy & (striped | (self._p_good < 0.5))
        return TileFit(estimate, damaged, self._variance, self._n_iter)

    def _with_local_signal(self, estimate: Array, plan: Plan) -> Array:
        """Add what is locally coherent in the residual, along the bands or the frames."""
        ordered, deviation = self._tile.ordered, np.sqrt(self._variance)
        data = self._completed / deviation * self._noisy
        axis = fibre_axis(data, plan, ordered)
        if axis is None:
            return estimate
        residual = data - estimate / deviation * self._noisy
        signal = local_signal(data, residual, axis, ordered, self._rng, self._poll)
        return np.asarray(estimate + deviation * signal)

    def _poll(self) -> None:
        self._report(self._n_iter / (self._n_iter + _MIN_ROUNDS))

    def _choose_plan(self) -> Plan:
        return best_plan(
            self._completed,
            self._completed_variance(),
            self._noisy,
            self._tile.ordered,
            self._rng,
            self._poll,
        )

    def _completed_variance(self) -> Array:
        """Return the noise's variance in the completed data, whose fills hold no noise."""
        from scipy.ndimage import uniform_filter

        seen = uniform_filter(self._seen + self._exact, 5, axes=self._tile.ordered)
        left: Array = self._variance * np.maximum(seen, _LEAST_SEEN)
        left[self._exact] *= NOISELESS / 10
        return left

    def _em_step(self, plan: Plan) -> float:
        """Make one round, and return the mean change in the log variance."""
        left = self._completed_variance()
        filtered = plan.filtered(self._completed, left, self._estimate, self._rng, self._poll)
        self._estimate, self._n_iter = filtered.estimate, self._n_iter + 1
        leverage = np.minimum(filtered.leverage, _MAX_LEVERAGE)
        misfit = self._completed - filtered.estimate
        prediction = self._completed - misfit / (1 - leverage)

        before, weights = self._variance, self._seen * (1 - leverage)
        squares = misfit**2 * self._noisy / np.maximum(self._seen * weights, 1e-3)
        weights *= weights
        variance = fitted_variance(squares, weights, filtered.estimate + self._tile.offsets)
        ratio = np.vdot(weights, variance / before) / (weights.sum() + 1e-20)
        if ratio > 0:
            variance *= filtered.level / ratio
        self._variance = variance + self._floor

        # The residuals are those of a filter that allowed for the earlier noise.
        residual_variance = np.maximum(self._variance, before) / (1 - leverage)
        residual = self._tile.data - self._offsets() - prediction
        residual_variance *= local_excess(residual**2 / residual_variance * self._kept, plan.smooth)
        fill = self._completed - misfit * np.minimum(1 / (1 - leverage), _RELAXATION)
        gradient = self._impute(prediction, fill, residual_variance, leverage) / residual_variance
        offsets = self._offsets()
        self._stripes = update_stripes(self._stripes, gradient, self._seen / residual_variance)
        self._completed -= self._seen * (self._offsets() - offsets)
        change = float(np.abs(np.log(self._variance / before)).mean())
        return change

    def _impute(
        self, prediction: Array, fill: Array, residual_variance: Array, leverage: Array
    ) -> Array:
        """Complete the data with `fill` as far as it is damaged; return the expected residual."""
        residual, self._p_good, self._seen = self._damage.classify(
            self._tile.data - self._offsets() - prediction, residual_variance, leverage
        )
        completed = fill + self._p_good * (prediction - fill) + residual
        self._completed = np.where(self._exact, self._tile.data, completed)
        return residual

    def _offsets(self) -> Array:
        return np.asarray(sum(self._stripes.values()), np.float32)
