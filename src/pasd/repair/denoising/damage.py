"""The posterior of each entry, given a prediction of it: it may be good, damaged or clipped.

A good entry is its prediction plus Student-t error. A damaged one lies anywhere in the data's
range, which is 1, or on an atom. A good entry on an atom at the end of the range was clipped, and
says only that the truth lay beyond: it counts as its conditional mean, as in Tobit regression.
"""

import math
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.denoising.atoms import Atoms
from pasd.robust.mixture import student_density, student_weight
from pasd.robust.sampling import sample_positions

_FAR, _UNCLIPPED = 3.5, 2.5  # deviations
_GROSS = 0.15  # of the range; smaller residuals may be detail, however low the noise
_SHARES = 1e-6, 0.9
_RUN_ODDS, _MOST_ODDS = 9.0, 1.0
_LEAST_LEVERAGE = 0.05
_DETAIL = 2e-5  # weighs a Cauchy tail, so that clean data keeps its rare features
_SAMPLE, _FEWEST = 2**15, 1000
_BINS, _STEPS = 16, 20


class Classification(NamedTuple):
    """`residual` is the data less its prediction, times the probability that it is good.

    `p_good` is the chance of being good, and `seen` the share of the noise that is in `residual`.
    """

    residual: Array
    p_good: Array
    seen: Array


class DamageModel:
    def __init__(
        self,
        data: Array,
        usable: Array,
        suspect: Array,
        atoms: Atoms,
        resolution: float,
        seed: int,
    ) -> None:
        """`suspect` entries are those that the plain repair replaced."""
        self._data, self._usable, self._suspect = data, usable, suspect
        self._atoms, self._resolution, self._runs = atoms, resolution, _in_runs(suspect)
        places = np.flatnonzero(usable & ~self._runs)
        self._sample = places[sample_positions(places.shape, _SAMPLE, seed)]
        self._levels = [np.median(data[atoms.labels == n]) for n in range(1, len(atoms.ends))]
        self._bins = np.clip(data * _BINS, 0, _BINS - 1).astype(np.uint8)

    def classify(self, residual: Array, variance: Array, leverage: Array) -> Classification:
        """Classify each entry. `leverage` is the prediction's share of the `variance`."""
        labels = self._atoms.labels
        sampled = (array.take(self._sample) for array in (residual, variance, leverage))
        scale, by_bin, by_atom = self._fit_odds(*sampled)
        odds = np.where(labels, by_atom[labels], by_bin[self._bins])
        odds[self._runs] = _RUN_ODDS

        # The plain repair knows detail better, so only the noise itself can clear its suspects.
        variance = scale * np.where(self._suspect, variance * (1 - leverage), variance)
        inputs = residual, variance, leverage * ~self._suspect, self._usable, labels, odds
        result = Classification(*np.empty((3, *residual.shape), np.float32))
        _classify(self._atoms.ends, self._resolution, *map(np.ravel, (*inputs, *result)))
        return result

    def _fit_odds(
        self, errors: Array, variance: Array, leverage: Array
    ) -> tuple[float, Array, Array]:
        """Fit a factor for the variance, and the odds of damage for each bin and each atom."""
        values, labels, bins = (
            array.take(self._sample) for array in (self._data, self._atoms.labels, self._bins)
        )
        deviation, off_atoms = np.sqrt(variance), labels == 0
        gross, whole = np.maximum(_FAR * deviation, _GROSS), off_atoms.copy()
        by_atom = np.zeros(len(self._atoms.ends), np.float32)
        for label, level in enumerate(self._levels, 1):
            distance = np.abs(values - errors - level)
            by_atom[label] = _damage_odds(
                np.sum(labels[distance > gross] == label), np.sum(distance > gross)
            )
            if self._atoms.ends[label]:
                whole &= distance > _UNCLIPPED * deviation
        heavy = np.sum(whole & (gross > _GROSS)) > max(whole.sum() / 2, _FEWEST)
        if heavy and self._resolution < 0.5 / _BINS:
            scale, by_bin = _fit_mixture(
                errors[whole], variance[whole], leverage[whole], bins[whole]
            )
            return scale, by_bin.astype(np.float32), by_atom
        chances = np.maximum(1 - 2 * gross[off_atoms], 0.1).sum()
        odds = _damage_odds(np.sum(off_atoms & (np.abs(errors) > gross)), chances)
        return 1.0, np.full(_BINS, odds, np.float32), by_atom


def _damage_odds(hits: float, chances: float) -> float:
    """Return the odds of damage, from the entries that are too far off to be noise or detail."""
    share = float(np.clip(hits / (chances + 1), *_SHARES))
    return share / (1 - share)


def _fit_mixture(
    errors: Array, variance: Array, leverage: Array, bins: Array
) -> tuple[float, Array]:
    """Fit by EM a factor for the variance, and each bin's odds of damage times its density.

    In heavy noise few entries lie far enough off to count, and damage passes for a larger variance.
    """
    errors, peak = errors.astype(float), 1 / math.sqrt(2 * math.pi)  # as in `_classify`
    squares, scale, odds = errors**2 / variance, 1.0, np.full(_BINS, 0.05)
    freedom = 1 + 1 / np.maximum(leverage, _LEAST_LEVERAGE) ** 2
    for _ in range(_STEPS):
        good = student_density(errors, scale * variance, freedom, peak)
        p_good = good / (good + odds[bins])
        weighted = squares * student_weight(squares / scale, freedom)
        scale = float(np.clip(p_good @ weighted / (p_good.sum() + 1e-9), 0.25, 1))
        odds = _BINS * np.bincount(bins, 1 - p_good, _BINS) / (p_good.sum() + 1)
        odds = odds.clip(_SHARES[0], _MOST_ODDS)
    return scale, odds


def _in_runs(suspect: Array) -> Array:
    """Mark the suspects in the middle of five in a row.

    A lone suspect is tested afresh: its size was the only evidence, and must not count twice.
    """
    runs = np.zeros_like(suspect)
    for axis in range(suspect.ndim):
        runs |= np.logical_and.reduce([np.roll(suspect, step, axis) for step in (-2, -1, 1, 2)])
    return runs & suspect


@kernel
def _classify(
    ends: Array,
    resolution: float,
    residual: Array,
    variance: Array,
    leverage: Array,
    usable: Array,
    labels: Array,
    odds: Array,
    expected: Array,
    p_good: Array,
    seen: Array,
) -> None:
    """Write the three fields of a `Classification`, entry by entry."""
    for i in range(len(residual)):
        expected[i], p_good[i], seen[i] = 0, 0, 0
        if not usable[i]:
            continue
        deviation, label = math.sqrt(variance[i]), labels[i]
        z, kept = residual[i] / deviation, 1.0
        # The noise is Gaussian; only the prediction's part of the error has heavy tails.
        freedom = 1 + 1 / max(leverage[i], _LEAST_LEVERAGE) ** 2
        good = math.exp(-(freedom + 1) / 2 * math.log(1 + z * z / freedom)) / math.sqrt(2 * math.pi)
        good += _DETAIL * deviation / (residual[i] ** 2 + variance[i])
        bad = odds[i]
        if not label:
            bad *= deviation
        elif not ends[label]:
            bad /= max(resolution / deviation, 1e-3)
        else:
            inside = min(max(ends[label] * z, -8.0), 8.0)
            beyond = math.erfc(inside / math.sqrt(2)) / 2
            mean = math.exp(-inside * inside / 2) / math.sqrt(2 * math.pi) / beyond
            good = max(beyond, good / (1 + abs(z)))
            z, kept = ends[label] * max(mean, ends[label] * z), mean * (mean - inside)
        p_good[i] = good / (good + bad)
        expected[i], seen[i] = p_good[i] * z * deviation, p_good[i] * kept
