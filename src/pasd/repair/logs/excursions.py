"""Spikes and error codes: runs that are entered by one jump, and left by the opposite one.

A run's error is its distance from the line between its accepted neighbours, less the seasonal
median. Its variance comes from the steps around it, none of which involves the run itself.
"""

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

from pasd._types import Array
from pasd.repair.logs.prediction import Predictor
from pasd.repair.logs.runs import Neighbours, Runs
from pasd.robust.error_law import ErrorLaw, Errors
from pasd.robust.mixture import student_density

# The prior variance components for: the step from one neighbour to the other, the mean step nearby
# and further off, the column's median step, and the scatter at this hour.
PRIOR = np.array([0.15, 0.2, 0.2, 0.2, 0.4])
_RADII = (2, 12)  # runs on each side
_INITIAL_CUTOFF = 5  # small steps from the running median; it only decides the first neighbours
_RECURRING = 3  # what a column has done so many times is in its nature
_MARGIN = 1.25  # a jump this much larger than another is still of its size
_CLOSE_PEERS = 0.5  # of a column's deviations is all that such peers leave unexplained
_TOLERATED = 0.01  # of a column's whole variation: to replace so much doubles the loss


class RunClassifier:
    """The `runs` of a log, classified as `accepted` or not. Arrays have a value for each run.

    `sides` are the values of the accepted runs `around` it, and `low` and `high` the range of those
    in its column. Runs that are `exempt` are always accepted.
    """

    def __init__(self, series: Array, predictor: Predictor, ordered: Array) -> None:
        self._series, self.runs = series, (runs := Runs.of(series))
        self._ordered, self._profile = ordered[runs.columns], predictor.seasonal_profile(series)
        peer_errors = np.abs(series - predictor.expected(series))[runs.columns, runs.first]
        self._peer_errors = np.where(runs.lengths == 1, peer_errors, np.nan)
        values, every = runs.values, Neighbours(runs, np.ones(len(runs.values), bool))
        before, after = every.nearest(values)
        steps = np.abs(values - before)
        self.resolution, small, self._step = runs.quantiles(steps, steps > 0, 0, 0.25, 0.5)

        # Zeros are a state, as of a machine that is off, if they recur and no close peer denies it,
        # or if the log starts or ends with them. So is the value of a constant.
        zeros = (values == 0) & (runs.lengths > 1)
        alone = predictor.unexplained[runs.columns] > _CLOSE_PEERS
        recurring = (runs.total(zeros) >= _RECURRING) & alone
        self.exempt = zeros & (recurring | np.isnan(before + after)) | (self._step == 0)

        five = np.sort([before, after, *every.nearest(values, skip=1), values], 0)
        median = five[np.sum(~np.isnan(five), 0) // 2, np.arange(len(values))]
        self._accept(self.exempt | (np.abs(values - median) <= _INITIAL_CUTOFF * small))

    def _accept(self, accepted: Array) -> None:
        """Set the accepted runs, and update all that depends on them."""
        runs = self.runs
        self.accepted, self.around = accepted, Neighbours(runs, accepted)
        self.sides = self.around.nearest(self.around.kept.values)
        lower, upper = np.fmin(*self.sides), np.fmax(*self.sides)
        self._heights = np.fmax(np.maximum(lower - runs.values, runs.values - upper), 0)
        self.low, self._median, self.high = runs.quantiles(runs.values, accepted, 0, 0.5, 1)
        self._testable = ~np.isnan(lower) & ~self.exempt

    def errors(self) -> Errors:
        """Return the errors of the testable runs, with the covariates of their variance."""
        runs, around, profile, (left, right) = self.runs, self.around, self._profile, self.sides
        before = runs.first - around.nearest(around.kept.last)[0]
        after = around.nearest(around.kept.first)[1] - runs.last
        line = (left * after + right * before) / (before + after)
        at_end = np.isnan(line)
        seasonal = profile.deviation[runs.columns, [runs.first, runs.last]]
        errors = runs.values - np.where(at_end, np.fmin(left, right), line) - seasonal.mean(0)
        # A long run at an end has one jump, like any change of level: only a new level is tested.
        beyond = runs.values - runs.values.clip(self.low, self.high)
        errors = np.where(at_end & (runs.lengths > 1), beyond, errors)
        # Without their rounding, many errors would be exactly 0, and the tails would seem heavy.
        sizes = np.sqrt(errors**2 + self.resolution**2 / 6)

        seasonal_step = profile.step[runs.columns, [runs.first, runs.last + 1]].sum(0)
        across = np.fmax(np.abs(right - left) - np.abs(seasonal_step), 0)
        steps = np.abs(np.diff(around.kept.values, prepend=0))
        nearby = (around.mean(steps, radius, steps=True) for radius in _RADII)
        covariates = np.square(
            [across, *nearby, self._step, profile.scatter[runs.columns, runs.first]]
        )
        covariates *= np.fmin(before, after) * np.where(at_end, 4, 1)  # as for Brownian motion
        # What recurs at this hour lies within 2 deviations, and either neighbour within 3.
        least = np.max([self.resolution / 2, np.abs(seasonal).max(0) / 2, across / 6], 0) ** 2
        gross = self._gross_densities(sizes)
        return Errors(sizes, runs.columns, covariates, least, gross).among(self._testable)

    def _gross_densities(self, sizes: Array) -> Array:
        """Return the densities of a spike (Cauchy) and of one wrong reading in range (uniform)."""
        runs, span = self.runs, np.maximum(self.high - self.low, self._step) + self.exempt
        within = (self.low <= runs.values) & (runs.values <= self.high) & (runs.lengths == 1)
        densities = student_density(sizes, span**2, 1), (within & self._ordered) / span
        return np.asarray(np.array(densities) * (self._heights > 0))

    def reclassify(self, law: ErrorLaw, loss: float) -> None:
        """Accept or reject each run by Bayes' rule. What other columns predict is no error."""
        runs, errors, odds = self.runs, self.errors(), np.zeros(len(self.accepted))
        errors = errors._replace(sizes=np.fmin(errors.sizes, self._peer_errors[self._testable]))
        odds[self._testable] = law.gross_odds(errors)
        variation = runs.total(self.accepted * runs.lengths * np.abs(runs.values - self._median))
        tolerated = _TOLERATED * np.maximum(variation, self._step) + self.exempt
        threshold = loss * (1 + self._heights / tolerated)
        self._accept((odds <= threshold) | (self._heights <= _MARGIN * self._level_shifts()))

    def _level_shifts(self) -> Array:
        """Return the size of the non-seasonal level shifts that recur in each run's column.

        A column that jumps so far and stays there may also jump and come back.
        """
        series, n = self._series, _RECURRING
        if series.shape[1] < 3 * n:
            return np.zeros(len(self.accepted))
        good = np.where(self.runs.readings(self.accepted, series), series, np.nan)
        windows = np.moveaxis(sliding_window_view(good, n, 1), 2, 0)
        low, high = np.minimum.reduce(windows), np.maximum.reduce(windows)
        jumps = np.maximum(low[:, n:] - high[:, :-n], low[:, :-n] - high[:, n:])
        jumps = np.fmax(jumps - np.abs(self._profile.step[:, n:-n]), 0)
        return np.asarray(np.partition(jumps, -n)[self.runs.columns, -n])
