"""The prediction of a reading from its two neighbours, its own hour, and its peers.

A reading's *deviation* is its distance from the line between its neighbours. That is regressed on
the deviations of the most correlated columns at the same time, and on the median of its own
deviations a few periods earlier and later.
"""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.robust.mixture import student_weight

_PEERS = 4
_PERIODS, _FEWEST_PERIODS = 5, 3  # on each side; and in all
_SHORTEST_PERIOD = 4
_CHANCE = 2  # standard errors of a correlation
_REWEIGHTINGS = 6
_FREEDOM, _FAR = 3, 3
_RIDGE = 3.0  # readings


class SeasonalProfile(NamedTuple):
    """Medians at the same phase of the periods around each time; 0 where there are too few."""

    deviation: Array
    scatter: Array  # the size of a deviation's distance from that
    step: Array  # into each time, and out of the last


class Predictor(NamedTuple):
    """For each column: its period, its peers, the `slopes` on those and on the seasonal median,
    and the share of a typical deviation that they leave `unexplained`."""

    periods: Array
    peers: Array
    slopes: Array
    unexplained: Array

    @classmethod
    def fitted(cls, series: Array) -> Self:
        """Fit by iteratively reweighted least squares, for Student's t."""
        given = _deviations(series)
        own = np.nan_to_num(given)
        roots = np.sign(own) * np.sqrt(np.abs(own))  # so that no spike decides a correlation
        roots /= np.linalg.norm(roots, axis=1, keepdims=True) + 1e-300
        correlations = np.abs(roots @ roots.T) - 2 * np.eye(len(own))
        peers = np.argsort(-correlations, kind="stable")[:, : min(_PEERS, len(own) - 1)]
        predictor = cls(_periods(roots), peers, np.zeros(0), np.zeros(0))

        design = predictor._design(given)
        design /= (sizes := _median_modulus(design))
        # Mallows' weights: an outlying regressor would otherwise decide the fit alone.
        leverage = ~np.isnan(given) * student_weight((design**2).max(1) / _FAR**2, _FREEDOM)
        residuals, initial, ridge = own, _median_modulus(own), _RIDGE * np.eye(design.shape[1])
        for _ in range(_REWEIGHTINGS):
            scale = np.maximum(_median_modulus(residuals * (own != 0)), 1e-6 * initial)
            weighted = (
                design * (leverage * student_weight((residuals / scale) ** 2, _FREEDOM))[:, None]
            )
            slopes = np.linalg.solve(weighted @ design.mT + ridge, weighted @ own[..., None])
            residuals = own - np.sum(slopes * design, 1)
        return predictor._replace(slopes=slopes / sizes, unexplained=(scale / initial)[:, 0])

    def seasonal(self, values: Array) -> Array:
        """Return the median at the same phase of nearby periods; of two, that nearer to 0."""
        low, high = self._order_statistics(values, lambda count: ((count - 1) // 2, count // 2))
        return np.asarray(np.where(abs(low) < abs(high), low, high))

    def recurring(self, values: Array) -> Array:
        """Return the value that all the periods around have at the same phase, or NaN."""
        low, high = self._order_statistics(values, lambda count: (0 * count, count - 1))
        return np.where(low == high, low, np.nan)

    def _order_statistics(
        self, values: Array, ranks: Callable[[Array], tuple[Array, Array]]
    ) -> Array:
        """Return two order statistics at the same phase of nearby periods; NaN if too few."""
        chosen, length = np.full((2, *values.shape), np.nan), values.shape[1]
        for period in np.unique(self.periods[(self.periods > 0) & (self.periods < length)]):
            rows, radius = self.periods == period, _PERIODS * period
            padded = np.pad(values[rows], [(0, 0), (radius, radius)], constant_values=np.nan)
            starts = np.delete(np.arange(0, 2 * radius + 1, period), _PERIODS)
            others = np.sort(np.stack([padded[:, k : k + length] for k in starts], -1))
            count = np.sum(~np.isnan(others), -1, keepdims=True)
            pair = [np.take_along_axis(others, rank, -1) for rank in ranks(count)]
            chosen[:, rows] = np.where(count >= _FEWEST_PERIODS, pair, np.nan)[..., 0]
        return chosen

    def seasonal_profile(self, series: Array) -> SeasonalProfile:
        own = _deviations(series)
        deviation = np.nan_to_num(self.seasonal(own))
        scatter, step = map(self.seasonal, (np.abs(own - deviation), np.diff(series)))
        return SeasonalProfile(
            deviation, np.nan_to_num(scatter), np.pad(np.nan_to_num(step), [(0, 0), (1, 1)])
        )

    def expected(self, series: Array) -> Array:
        """Predict each reading from the others. It is NaN unless both neighbours are there."""
        design = self._design(_deviations(series))
        return np.asarray(_midpoints(series) + np.sum(self.slopes * design, 1))

    def _design(self, own: Array) -> Array:
        """Return the design matrices, as columns by regressors by times."""
        regressors = np.concatenate([own[self.peers], self.seasonal(own)[:, None]], 1)
        return np.where(np.isnan(regressors), 0, regressors)


def _deviations(series: Array) -> Array:
    return np.asarray(series - _midpoints(series))


def _midpoints(series: Array) -> Array:
    padded = np.pad(series, ((0, 0), (1, 1)), constant_values=np.nan)
    return np.asarray((padded[:, :-2] + padded[:, 2:]) / 2)


def _periods(rows: Array) -> Array:
    """Return the period of each row of norm 1: the lag whose multiples are the most correlated.

    Two spikes may lie any lag apart, so the least of several multiples counts. A row in which that
    is no more than chance gets 0.
    """
    length = rows.shape[1]
    products = np.fft.irfft(np.abs(np.fft.rfft(rows, 2 * length)) ** 2)
    lags = np.arange(_SHORTEST_PERIOD, max(length // (_FEWEST_PERIODS + 1), _SHORTEST_PERIOD) + 1)
    least = products.take(np.outer(range(1, _FEWEST_PERIODS + 1), lags), 1, mode="clip").min(1)
    return np.where(least.max(1) > _CHANCE / np.sqrt(length), lags[least.argmax(1)], 0)


def _median_modulus(rows: Array) -> Array:
    """Return the median modulus of the nonzero values along the last axis, or 1 if none."""
    sizes, length = np.sort(np.abs(rows)), rows.shape[-1]
    middle = np.minimum((np.sum(sizes == 0, -1, keepdims=True) + length) // 2, length - 1)
    medians = np.take_along_axis(sizes, middle, -1)
    return np.where(medians > 0, medians, 1)
