"""Prediction intervals for fills.

Gaps of the real ones' shapes are cut in the good data, and filled as the real ones were. The errors
there, with each entry's `error_covariates`, give the bounds by conformal prediction.
"""

import math
from collections.abc import Callable
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.axes.description import Axes, Role
from pasd.repair.error_covariates import covariates
from pasd.repair.logs import kinds
from pasd.repair.outcome import Calibration
from pasd.repair.trial_gaps import correlation_lengths, random_boxes, trial_gaps
from pasd.repair.windows import SHORT
from pasd.robust.conformal import Sample, error_bounds, grouped
from pasd.robust.ranges import binary_unit

_TRIALS, _CHEAP = 4, 2**17  # a small tile has few gaps to judge by, and can afford more trials
_MOST_ERRORS = 50_000
_FOLDS = 4
_FEWEST_MISSES = 5  # that a trial must expect, to know a quantile
_FEWEST_GAPS = 5  # of the real ones' size that the good data must have room for

Fill = Callable[[Array], Array]  # from the places that it may use, to estimates for all the others


def calibrated_bounds(
    fill: Fill, restored: Array, good: Array, wanted: Array, axes: Axes, level: float, seed: int
) -> tuple[Array, Array, Calibration]:
    """Return lower and upper bounds for the `wanted` entries; any other is its own bounds."""
    from scipy.special import ndtri

    rng, tile = np.random.default_rng(seed), _UnfoldedTile.of(restored, good, wanted, axes)
    cuts = [trial_gaps(good, wanted, rng) for _ in range(np.clip(_CHEAP // good.size, 1, _TRIALS))]
    trials = [
        tile.trial_errors(cut, fill(good & ~cut) if cut.any() else restored, rng) for cut in cuts
    ]
    sample = Sample(*map(np.concatenate, zip(*trials, strict=True)))
    varying = np.flatnonzero(tile.variables.deviation[sample.groups] > 0)
    sample = sample.among(rng.permutation(varying)[:_MOST_ERRORS])

    count, groups = len(sample.errors), tile.groups[tile.gaps]
    if len(np.unique(sample.folds)) > 1:
        design = tile.design(tile.values, tile.known, tile.gaps)
        errors, covered = error_bounds(sample, design, groups, level)
    else:  # as if each fill were the mean of a Gaussian
        errors, covered, count = ndtri([[(1 - level) / 2], [(1 + level) / 2]]), 0, 0
    expected = count * (1 - level)
    calibrated = (
        expected >= _FEWEST_MISSES
        and count - covered <= 2 * (expected + _FEWEST_MISSES)
        and good.sum() >= _FEWEST_GAPS * math.prod(correlation_lengths(tile.gaps))
    ) or not tile.variables.deviation[groups].any()  # a constant needs no trial

    lower, upper = (restored.astype(float, order="C") for _ in range(2))
    ends = tile.variables.bounds(tile.values[tile.gaps], errors, groups)
    lower.flat[tile.places[tile.gaps]], upper.flat[tile.places[tile.gaps]] = ends
    squares = tile.variables.squared_errors(sample.among(np.arange(count)))
    return lower, upper, Calibration(count, covered, *squares, failures=int(not calibrated))


class _Variables(NamedTuple):
    """For each variable, what is known of its good values. Most tensors have only one.

    Over its `unit`, they start at `low` and have a `span` and a `deviation`, which is infinite if
    there are none. `turn` is the full circle of an angle, or 0. No value can pass the `limits`.
    """

    unit: Array
    low: Array
    span: Array
    deviation: Array
    turn: Array
    limits: Array

    @classmethod
    def of(cls, values: Array, groups: Array, count: int, is_log: bool) -> Self:
        rows = np.tile([1, 0, 1, np.inf, 0, -np.inf, np.inf], (count, 1))
        for group, places in grouped(groups):
            unit, turn = binary_unit(own := values[places]), kinds.circle(own)[1] * is_log
            with np.errstate(over="ignore"):
                limits = (-np.inf, np.inf) if turn else kinds.bounds(own)
            own = own / unit
            rows[group] = unit, own.min(), np.ptp(own) or 1, own.std(), turn / unit, *limits
        return cls._make([*rows.T[:5], rows.T[5:]])

    def errors(self, truth: Array, fills: Array, groups: Array) -> Array:
        """Return the truth less the fill, in deviations, and the short way round."""
        unit, turn = self.unit[groups], self.turn[groups]
        errors = truth / unit - fills / unit
        errors -= turn * np.round(errors / np.where(turn, turn, 1))
        return np.asarray(errors / np.maximum(self.deviation[groups], 1e-300))

    def bounds(self, fills: Array, errors: Array, groups: Array) -> tuple[Array, Array]:
        """Turn bounds on the `errors` into bounds on the values, which always hold the fill."""
        with np.errstate(over="ignore"):
            deviations = self.deviation[groups] * self.unit[groups]
            errors = np.where(np.isinf(deviations), [[-1], [1]], errors)
            lower, upper = np.clip(fills + errors * deviations, *self.limits[:, groups])
        return np.fmin(lower, fills), np.fmax(upper, fills)

    def squared_errors(self, sample: Sample) -> tuple[float, float]:
        """Return the sum of squared errors, in the data's units and in deviations."""
        with np.errstate(over="ignore"):
            errors = sample.errors * self.deviation[sample.groups] * self.unit[sample.groups]
            return float(np.sum(errors**2)), float(np.sum(sample.errors**2))


class _UnfoldedTile(NamedTuple):
    """A tile with its timeline unfolded. `places` are the flat positions in the caller's arrays."""

    places: Array
    values: Array
    known: Array
    gaps: Array
    groups: Array
    variables: _Variables
    ordered: list[int]

    @classmethod
    def of(cls, restored: Array, good: Array, wanted: Array, axes: Axes) -> Self:
        others = [n for n in range(good.ndim) if n not in axes.timeline]
        places = np.arange(good.size).reshape(good.shape).transpose(*others, *axes.timeline)
        places = places.reshape(*places.shape[: len(others)], -1)
        sides = [length if n in axes.variables else 1 for n, length in enumerate(good.shape)]
        groups = np.broadcast_to(np.arange(math.prod(sides)).reshape(sides), good.shape)
        values, known, gaps, groups = (
            x.take(places) for x in (restored.astype(float), good, wanted, groups)
        )
        variables = _Variables.of(values[known], groups[known], math.prod(sides), axes.is_log)
        roles = [*(axes.roles[n] for n in others), Role.TIME]
        long = (n for n in range(places.ndim) if places.shape[n] > SHORT)
        ordered = [n for n in long if roles[n] in (Role.TIME, Role.SPACE)]
        return cls(places, values, known, gaps, groups, variables, ordered)

    def trial_errors(self, cut: Array, fills: Array, rng: np.random.Generator) -> Sample:
        """Return the errors of the `fills` in the trial gaps that were `cut`."""
        folds = random_boxes(cut.shape, correlation_lengths(cut), rng) % _FOLDS
        cut, fills, folds = (x.take(self.places) for x in (cut, fills, folds))
        design = self.design(np.where(cut, fills, self.values), self.known & ~cut, cut)
        errors = self.variables.errors(self.values[cut], fills[cut], self.groups[cut])
        return Sample(errors, design, self.groups[cut], folds[cut])

    def design(self, filled: Array, known: Array, at: Array) -> Array:
        unit, low, span = (part[self.groups] for part in self.variables[:3])
        levels = np.where(self.known | self.gaps, filled / unit - low, 0) / span
        return covariates(levels.clip(-1, 2).astype(np.float32), known, self.ordered, at)
