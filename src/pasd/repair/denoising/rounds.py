"""Denoise one tile, by expectation maximisation.

    data = signal + stripes + noise,  except where an entry is missing, damaged or clipped.

Each round filters the completed data, and takes each entry's own share out of its estimate. From
those leave-one-out residuals it renews the noise's variance, the stripes and the trust in each
entry, and completes the data again.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.choice import best_plan
from pasd.repair.denoising.damage import Atoms, DamageModel
from pasd.repair.denoising.plans import Plan
from pasd.repair.denoising.stripes import renewed_stripes
from pasd.repair.denoising.variance import fitted_variance, slice_factors
from pasd.repair.windows import box_sum

_MIN_ROUNDS, _MAX_ROUNDS = 3, 10
_SETTLED = 0.1  # the mean change in the log variance
_STALE = 0.7  # the plan is chosen again once the log variance has changed so much
_MAX_LEVERAGE = 0.95
_LEAST_SEEN = 0.25
_FIRST_DOUBT = 0.7
_MEAN_ROOT = 0.822  # of the size of a standard normal variable
_PRECISION = 1e-6


class Tile(NamedTuple):
    """A tile in units in which the data's range is 1, less `offsets` that broadcast to it."""

    data: Array
    repaired: Array  # with the plain repair's values where entries are missing or `suspect`
    usable: Array
    suspect: Array
    atoms: Atoms
    offsets: Array
    resolution: float


class Outcome(NamedTuple):
    estimate: Array
    damaged: Array
    variance: Array
    n_iter: int


class Rounds:
    def __init__(
        self,
        tile: Tile,
        ordered: Sequence[int],
        rng: np.random.Generator,
        report: Callable[[float], None],
    ) -> None:
        self._tile, self._ordered, self._rng, self._report = tile, ordered, rng, report
        self._exact = tile.atoms.plateaus() & ~tile.suspect
        self._noisy = tile.usable & ~self._exact
        self._damage = DamageModel(self._noisy, tile.suspect, tile.atoms, tile.resolution)
        self._floor = _PRECISION**2 * (tile.repaired**2 + _PRECISION**2)
        self._stripes: dict[int, Array] = {}
        self._estimate: Array | None = None
        self._n_iter = 0

        prediction = _median_of_neighbours(tile.repaired, ordered)
        weights = (self._noisy & ~tile.suspect & (tile.atoms.labels == 0)).astype(np.float32)
        roots = slice_factors(np.sqrt(np.abs(tile.data - prediction)), weights)
        self._variance = (roots / _MEAN_ROOT) ** 4 + self._floor
        prediction = np.where(tile.usable & ~tile.suspect, prediction, tile.repaired)
        self._complete(prediction, self._variance, np.full_like(prediction, _FIRST_DOUBT))

    def finish(self) -> Outcome:
        plan, drift, change = self._chosen(), 0.0, np.inf
        while self._n_iter < (_MAX_ROUNDS if change > _SETTLED else _MIN_ROUNDS):
            change = self._round(plan)
            drift += change
            if drift > _STALE and change < _STALE / 2:
                plan, drift, change = self._chosen(), 0.0, np.inf
        assert self._estimate is not None
        estimate = plan.polished(
            self._completed, self._variance_left(), self._estimate, self._rng, self._watch
        )
        striped = sum(self._stripes.values()) ** 2 > self._variance
        damaged = self._noisy & (striped | (self._trust < 0.5))
        estimate = np.where(self._exact, self._tile.data, estimate)
        return Outcome(estimate, damaged, self._variance * ~self._exact, self._n_iter)

    def _watch(self) -> None:
        self._report(self._n_iter / (self._n_iter + _MIN_ROUNDS))

    def _chosen(self) -> Plan:
        return best_plan(
            self._completed, self._variance_left(), self._ordered, self._rng, self._watch
        )

    def _variance_left(self) -> Array:
        """What is filled in holds no noise of its own."""
        seen = box_sum(self._seen, 2) / box_sum(np.ones_like(self._seen), 2)
        left: Array = self._variance * np.maximum(seen, _LEAST_SEEN)
        return left

    def _round(self, plan: Plan) -> float:
        """One round, and how much it changed the log variance."""
        left = self._variance_left()
        filtered = plan.filtered(self._completed, left, self._estimate, self._rng, self._watch)
        self._estimate, self._n_iter = filtered.estimate, self._n_iter + 1
        leverage = np.minimum(filtered.leverage, _MAX_LEVERAGE)
        misfit = self._completed - filtered.estimate
        prediction = self._completed - misfit / (1 - leverage)

        before, weights = self._variance, self._seen * (1 - leverage)
        squares = misfit**2 * self._noisy / np.maximum(self._seen * weights, 1e-3)
        weights *= self._seen
        variance = fitted_variance(squares, weights, filtered.estimate + self._tile.offsets)
        ratio = np.vdot(weights, variance / before) / (weights.sum() + 1e-20)
        if filtered.freedom > 0 and ratio > 0:
            variance *= filtered.energy / filtered.freedom / ratio
        self._variance = variance + self._floor

        spread = self._variance / (1 - leverage)
        residual = self._tile.data - sum(self._stripes.values()) - prediction
        plain = self._trust * (self._tile.atoms.labels == 0)
        renewed_stripes(self._stripes, residual, plain / spread)
        self._complete(prediction, spread, leverage)
        change = float(np.abs(np.log(self._variance / before)).mean())
        return change

    def _complete(self, prediction: Array, spread: Array, doubt: Array) -> None:
        stripes = sum(self._stripes.values())
        completed, self._trust, self._seen = self._damage.judged(
            self._tile.data, prediction + stripes, spread, doubt
        )
        self._completed = np.where(self._exact, self._tile.data, completed - stripes)


def _median_of_neighbours(data: Array, ordered: Sequence[int]) -> Array:
    if not ordered:
        return np.zeros_like(data)
    neighbours = []
    for axis in ordered[:3]:
        last = data.shape[axis] - 1
        steps = np.arange(last + 1)
        neighbours += [
            data.take(np.abs(steps - 1), axis),
            data.take(last - np.abs(last - 1 - steps), axis),
        ]
    for end in range(len(neighbours) - 1, 0, -1):  # a sorting network is quicker than np.median
        for i in range(end):
            pair = neighbours[i], neighbours[i + 1]
            neighbours[i : i + 2] = np.minimum(*pair), np.maximum(*pair)
    middle = len(neighbours) // 2
    median: Array = (neighbours[middle - 1] + neighbours[middle]) / 2
    return median
