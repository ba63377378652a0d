"""What each entry is worth, given a prediction of it: it may be good, damaged or clipped.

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

_FAR, _UNCLIPPED = 3.5, 2.5  # deviations
_GROSS = 0.15  # of the range; smaller residuals may be detail, however low the noise
_SHARES = 1e-6, 0.9
_RUN_ODDS, _MOST_ODDS = 9.0, 1.0
_LEAST_DOUBT = 0.05
_DETAIL = 2e-5  # weighs a Cauchy tail, so that clean data keeps its rare features
_SAMPLE, _FEWEST = 2**15, 1000
_BINS, _STEPS = 16, 20


class Judgement(NamedTuple):
    """The data less its prediction, as far as it is believed, and 0 where it is not.

    `trust` is the chance of being good, and `seen` the share of the noise that is in `residual`.
    """

    residual: Array
    trust: Array
    seen: Array


class DamageModel:
    def __init__(
        self,
        data: Array,
        usable: Array,
        suspect: Array,
        atoms: Atoms,
        resolution: float,
        rng: np.random.Generator,
    ) -> None:
        """`suspect` entries are those that the plain repair replaced."""
        self._data, self._usable, self._suspect = data, usable, suspect
        self._atoms, self._resolution, self._runs = atoms, resolution, _in_runs(suspect)
        places = np.flatnonzero(usable & ~self._runs)
        self._sample = places if len(places) < _SAMPLE else np.sort(rng.choice(places, _SAMPLE))
        self._levels = [np.median(data[atoms.labels == n]) for n in range(1, len(atoms.ends))]
        self._bins = np.clip(data * _BINS, 0, _BINS - 1).astype(np.uint8)

    def judged(self, residual: Array, variance: Array, doubt: Array) -> Judgement:
        """`variance` is that of the `residual`, and `doubt` the prediction's share in it."""
        labels = self._atoms.labels
        sampled = (array.take(self._sample) for array in (residual, variance, doubt))
        scale, by_bin, by_atom = self._fitted(*sampled)
        odds = np.where(labels, by_atom[labels], by_bin[self._bins])
        odds[self._runs] = _RUN_ODDS

        # The plain repair knows detail better, so only the noise itself can clear its suspects.
        variance = scale * np.where(self._suspect, variance * (1 - doubt), variance)
        inputs = residual, variance, doubt * ~self._suspect, self._usable, labels, odds
        judgement = Judgement(*np.empty((3, *residual.shape), np.float32))
        _judge(self._atoms.ends, self._resolution, *map(np.ravel, (*inputs, *judgement)))
        return judgement

    def _fitted(self, errors: Array, variance: Array, doubt: Array) -> tuple[float, Array, Array]:
        """From the sample: a factor for the variance, and the odds for each bin and each atom."""
        values, labels, bins = (
            array.take(self._sample) for array in (self._data, self._atoms.labels, self._bins)
        )
        deviation, loose = np.sqrt(variance), labels == 0
        gross, whole = np.maximum(_FAR * deviation, _GROSS), loose.copy()
        by_atom = np.zeros(len(self._atoms.ends), np.float32)
        for label, level in enumerate(self._levels, 1):
            distance = np.abs(values - errors - level)
            by_atom[label] = _odds(
                np.sum(labels[distance > gross] == label), np.sum(distance > gross)
            )
            if self._atoms.ends[label]:
                whole &= distance > _UNCLIPPED * deviation
        heavy = np.sum(whole & (gross > _GROSS)) > max(whole.sum() / 2, _FEWEST)
        if heavy and self._resolution < 0.5 / _BINS:
            scale, by_bin = _mixture(errors[whole], variance[whole], doubt[whole], bins[whole])
            return scale, by_bin.astype(np.float32), by_atom
        chances = np.maximum(1 - 2 * gross[loose], 0.1).sum()
        odds = _odds(np.sum(loose & (np.abs(errors) > gross)), chances)
        return 1.0, np.full(_BINS, odds, np.float32), by_atom


def _odds(hits: float, chances: float) -> float:
    """Of damage, from the entries that lie further off than noise or detail could bring them."""
    share = float(np.clip(hits / (chances + 1), *_SHARES))
    return share / (1 - share)


def _mixture(errors: Array, variance: Array, doubt: Array, bins: Array) -> tuple[float, Array]:
    """In heavy noise few entries lie so far off, and damage passes for a larger variance.

    So both are fitted by EM: a factor for the variance, and the odds of damage times its density,
    for each bin of values.
    """
    squares, scale, odds = errors.astype(float) ** 2 / variance, 1.0, np.full(_BINS, 0.05)
    tail = 1 + 1 / np.maximum(doubt, _LEAST_DOUBT) ** 2
    for _ in range(_STEPS):
        base = 1 + squares / (scale * tail)
        good = base ** (-(tail + 1) / 2) / np.sqrt(2 * np.pi * scale * variance)
        trust = good / (good + odds[bins])
        scale = float(
            np.clip(trust @ (squares * (1 + 1 / tail) / base) / (trust.sum() + 1e-9), 0.25, 1)
        )
        odds = _BINS * np.bincount(bins, 1 - trust, _BINS) / (trust.sum() + 1)
        odds = odds.clip(_SHARES[0], _MOST_ODDS)
    return scale, odds


def _in_runs(suspect: Array) -> Array:
    """A lone suspect is judged afresh: its size was the only evidence, and must not count twice."""
    runs = np.zeros_like(suspect)
    for axis in range(suspect.ndim):
        runs |= np.logical_and.reduce([np.roll(suspect, step, axis) for step in (-2, -1, 1, 2)])
    return runs & suspect


@kernel
def _judge(
    ends: Array,
    resolution: float,
    residual: Array,
    variance: Array,
    doubt: Array,
    usable: Array,
    labels: Array,
    odds: Array,
    believed: Array,
    trust: Array,
    seen: Array,
) -> None:
    for i in range(len(residual)):
        believed[i], trust[i], seen[i] = 0, 0, 0
        if not usable[i]:
            continue
        deviation, label = math.sqrt(variance[i]), labels[i]
        z, kept = residual[i] / deviation, 1.0
        # The noise is Gaussian; only the prediction's part of the error has heavy tails.
        tail = 1 + 1 / max(doubt[i], _LEAST_DOUBT) ** 2
        good = math.exp(-(tail + 1) / 2 * math.log(1 + z * z / tail)) / math.sqrt(2 * math.pi)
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
        trust[i] = good / (good + bad)
        believed[i], seen[i] = trust[i] * z * deviation, trust[i] * kept
