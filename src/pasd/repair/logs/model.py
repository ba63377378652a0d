"""The model of a log: learned once from a sample, and then applied to each stretch of it."""

from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.repair.hole_filling import MIN_KNOWN, fill_holes
from pasd.repair.logs import kinds
from pasd.repair.logs.detection import Detector
from pasd.repair.outcome import Outcome, Repair
from pasd.repair.tile_repair import repair_tile
from pasd.robust.ranges import binary_unit, out_of_range

_DENSE, _FEWEST_FAULTS = 0.01, 5
_OVERLAP = 6  # a row of the fold overlaps each neighbour by this part of a period


class LogModel(NamedTuple):
    """A log's fitted model. Methods take columns by times, in double precision, with NaN for gaps.

    A column is divided by its unit. `circles` has the least value and the turn of each, if it is
    an angle, and `medians` stand in where a stretch has no reading of it.
    """

    units: Array
    circles: Array
    medians: Array
    detector: Detector

    @classmethod
    def fitted(cls, sample: Array) -> Self:
        columns = [column[np.isfinite(column)] for column in sample]
        circles = np.array([kinds.circle(column) for column in columns])
        units = np.array([binary_unit(column) for column in columns])
        medians = [np.quantile(c, 0.5, method="lower") if len(c) else 0 for c in columns]
        detector = Detector.fitted(_prepared(sample, units, circles))
        return cls(units, circles, np.array(medians), detector)

    def repair(
        self, series: Array, padding: Array, period: int, seed: int, poll: Callable[[], None]
    ) -> Repair:
        """Find the damage, and fill it and the gaps.

        `padding` marks the gaps that only complete a `period`, into which time is folded.
        """
        prepared = _prepared(series, self.units, self.circles)
        damaged = self.detector.damaged(prepared)
        damaged |= _dense_damage(prepared, damaged, self.circles, period, seed, poll)
        good = ~(np.isnan(prepared) | damaged)
        zeros = damaged & (series == 0)
        outages = int(np.sum(zeros & (np.roll(zeros, 1, 1) | np.roll(zeros, -1, 1))))
        clean = _prepared(np.where(good, series, np.nan), self.units, self.circles)
        fills, guessed = self._fills(clean, padding, period, seed, poll)
        guessed |= not np.all(good.any(1) | padding.all(1))
        return Repair(~good, fills, Outcome(n_iter=1, guessed=guessed, outages=outages))

    def _fills(
        self, clean: Array, padding: Array, period: int, seed: int, poll: Callable[[], None]
    ) -> tuple[Array, bool]:
        """Return a value for every entry, in the caller's units, and whether some are only guesses.

        Angles and counters are interpolated, since that keeps them to their way.
        """
        good, times = ~np.isnan(clean), np.arange(clean.shape[1])
        fills = np.tile((self.medians / self.units)[:, None], len(times))
        free = np.zeros(len(clean), bool)
        for k in np.flatnonzero(good.any(1)):
            fills[k] = np.interp(times, times[good[k]], clean[k, good[k]])
            free[k] = not (self.circles[k, 1] or kinds.is_counter(clean[k, good[k]]))

        predictor, guessed = self.detector.predictor, False
        expected = predictor.expected(clean)
        wanted, bridged = ~good & ~padding & free[:, None], ~np.isnan(expected)
        estimate = np.where(bridged, expected, fills)
        is_matrix = _is_matrix((len(clean), period, len(times) // period))
        if (wanted & ~bridged).any() and is_matrix and good[free].sum() >= 2 * MIN_KNOWN:
            longer, guessed = _fill_long_gaps(clean, estimate, free, padding, period, seed, poll)
            estimate = np.where(bridged, expected, longer)

        # Between equal readings, or at an hour that is always at a bound, nothing happens.
        still = np.roll(clean, 1, 1) == np.roll(clean, -1, 1)
        recurring = predictor.recurring(clean)
        with np.errstate(over="ignore"):
            for k in np.flatnonzero(wanted.any(1)):
                limits = kinds.bounds(clean[k, good[k]] * self.units[k]) / self.units[k]
                resting = np.isin(recurring[k], limits) | still[k] & np.isin(fills[k], limits)
                rest = np.where(np.isin(recurring[k], limits) & ~still[k], recurring[k], fills[k])
                fills[k] = np.where(resting, rest, estimate[k].clip(*limits))
            fills *= self.units[:, None]
        for k in np.flatnonzero(self.circles[:, 1]):
            least, turn = self.circles[k]
            fills[k] = (fills[k] - least) % turn + least
        return fills, guessed


def _prepared(series: Array, units: Array, circles: Array) -> Array:
    """Return each column over its unit, with angles unwrapped, and NaN for impossible readings."""
    with np.errstate(over="ignore"):
        prepared = series / units[:, None]
    for column, unit, (least, turn) in zip(prepared, units, circles, strict=True):
        if turn:
            valid = kinds.on_circle(column, least / unit, turn / unit)
            column[valid], column[~valid] = np.unwrap(column[valid], period=turn / unit), np.nan
        else:
            column[out_of_range(column)] = np.nan
    return prepared


def _dense_damage(
    series: Array, damaged: Array, circles: Array, period: int, seed: int, poll: Callable[[], None]
) -> Array:
    """Mark what `repair_tile` replaces in the columns that have many faults.

    There a reading's neighbours are often damaged too, so the test of runs misses faults.
    """
    usable = ~np.isnan(series)
    faults = np.sum(damaged[:, 1:] & ~damaged[:, :-1], 1)
    dense = (faults > np.maximum(_DENSE * usable.sum(1), _FEWEST_FAULTS)) & (circles[:, 1] == 0)
    folded = series.reshape(len(series), -1, period)
    if not (dense.any() and _is_matrix(folded.shape)):
        return np.zeros_like(damaged)
    given = folded, ~np.isnan(folded), np.ones(folded.shape, bool)
    found = repair_tile(*given, lambda _: poll(), map, seed=seed, units_axis=0)
    return np.asarray(found.replaced.reshape(series.shape) & usable & dense[:, None])


def _is_matrix(shape: tuple[int, ...]) -> bool:
    """Return whether two or more axes are longer than 1, as the models of tensors need."""
    return sum(length > 1 for length in shape) > 1


def _fill_long_gaps(
    clean: Array,
    guess: Array,
    free: Array,
    padding: Array,
    period: int,
    seed: int,
    poll: Callable[[], None],
) -> tuple[Array, bool]:
    """Fill the `free` columns with `fill_holes`. The others take part as constants."""
    good = ~np.isnan(clean) | ~free[:, None]
    low, span = np.zeros((2, len(clean), 1))
    low[free] = np.nanmin(clean[free], 1, keepdims=True)
    span[free] = np.nanmax(clean[free], 1, keepdims=True) - low[free]
    scale = np.divide(1, span, where=span > 0, out=np.zeros_like(span))
    data, guess = ((np.where(good, np.nan_to_num(x), 0) - low) * scale for x in (clean, guess))
    # Each row of the fold reaches into the periods beside it, so that a fill runs on past midnight.
    margin, length = period // _OVERLAP, clean.shape[1]
    times = np.arange(0, length, period)[:, None] + np.arange(-margin, period + margin)
    real, times = (times >= 0) & (times < length), times.clip(0, length - 1)
    known, inside = good[:, times] & real, (good | ~padding)[:, times] & real
    zero = -(low * scale)[..., None]
    values, guessed = fill_holes(data[:, times], guess[:, times], known, inside, zero, seed, poll)
    return values[..., margin : margin + period].reshape(clean.shape) * span + low, guessed
