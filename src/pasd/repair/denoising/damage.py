"""Impulses, dead entries and clipping: what each entry is worth, given a prediction of it.

A good entry is its prediction plus Student-t error. A damaged one is uniform over the data's range,
which is 1, or sits on an atom: a value such as 0 or 255 that recurs far more than those beside it.
A good entry on an atom at the end of the range was clipped, and says only that it lay beyond.
"""

import math
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.windows import box_sum

_MOST_ATOMS = 4
_SAMPLE = 2**16
_RECURRING, _LEAST_COUNT = 3, 10
_FLAT = 0.8
_FAR = 3.0  # deviations
_SHARES = 1e-6, 0.9
_FIRST_SHARES = 0.02, 0.9  # of the entries that the plain repair kept, and of those it replaced


class Atoms(NamedTuple):
    """`labels` numbers each entry's atom from 1. `ends` is -1 or 1 for the lowest and highest."""

    labels: Array
    ends: Array

    def plateaus(self) -> Array:
        """Areas of one value, such as a masked background, which hold no noise."""
        flat = np.zeros(self.labels.shape, bool)
        if len(self.ends) > 1:
            full = _FLAT * box_sum(np.ones(flat.shape, np.float32), 2)
            for label in range(1, len(self.ends)):
                members = self.labels == label
                centres = box_sum(members.astype(np.float32), 2) > full
                flat |= members & (box_sum(centres.astype(np.float32), 2) > 0)
        return flat


def atoms_of(values: Array, usable: Array, rng: np.random.Generator) -> Atoms:
    seen = values[usable]
    sample = seen if len(seen) <= _SAMPLE else seen[rng.integers(len(seen), size=_SAMPLE)]
    levels, counts = np.unique(sample, return_counts=True)
    beside = np.maximum(np.r_[0, counts[:-1]], np.r_[counts[1:], 0])
    found = np.flatnonzero(counts > _RECURRING * beside + _LEAST_COUNT)
    labels, ends = np.zeros(values.shape, np.uint8), [0]
    for index in found[np.argsort(-counts[found], kind="stable")[:_MOST_ATOMS]]:
        labels[usable & (values == levels[index])] = len(ends)
        ends.append(int(index == len(levels) - 1) - int(index == 0))
    return Atoms(labels, np.array(ends))


class Judgement(NamedTuple):
    """`trust` is the chance of being good, and `seen` the share of the noise in `completed`."""

    completed: Array
    trust: Array
    seen: Array


class DamageModel:
    """The shares of damage, learnt by expectation maximisation from one call to the next."""

    def __init__(self, usable: Array, suspect: Array, atoms: Atoms, resolution: float) -> None:
        self._usable, self._suspect, self._atoms = usable, suspect, atoms
        self._resolution = resolution
        self._classes = [usable & (atoms.labels == 0) & side for side in (~suspect, suspect)]
        self._shares = np.array(_FIRST_SHARES)

    def judged(self, data: Array, prediction: Array, variance: Array, doubt: Array) -> Judgement:
        """`variance` is that of data − prediction, and `doubt` the prediction's share in it."""
        judgement = Judgement(*np.empty((3, *data.shape), np.float32))
        inputs = data, prediction, variance, doubt, self._usable, self._suspect, self._atoms.labels
        _judge(
            *(array.ravel() for array in inputs),
            self._shares / (1 - self._shares),
            self._atom_odds(data, prediction, variance),
            self._atoms.ends,
            self._resolution,
            *(array.ravel() for array in judgement),
        )
        for kind, members in enumerate(self._classes):
            if members.any():
                self._shares[kind] = np.clip(1 - judgement.trust[members].mean(), *_SHARES)
        return judgement

    def _atom_odds(self, data: Array, prediction: Array, variance: Array) -> Array:
        """From the entries on an atom that no noise could have brought there."""
        on = np.flatnonzero(self._atoms.labels)
        labels, odds = self._atoms.labels.take(on), np.zeros(len(self._atoms.ends))
        far = (data.take(on) - prediction.take(on)) ** 2 > _FAR**2 * variance.take(on)
        for label in range(1, len(odds)):
            level = np.median(data.take(on[labels == label]))
            chances = np.sum(self._usable & ((level - prediction) ** 2 > _FAR**2 * variance))
            share = np.clip(np.sum(far & (labels == label)) / (chances + 1), *_SHARES)
            odds[label] = share / (1 - share)
        return odds


@kernel
def _judge(
    data: Array,
    prediction: Array,
    variance: Array,
    doubt: Array,
    usable: Array,
    suspect: Array,
    labels: Array,
    odds: Array,
    atom_odds: Array,
    ends: Array,
    resolution: float,
    completed: Array,
    trust: Array,
    seen: Array,
) -> None:
    for i in range(len(data)):
        completed[i], trust[i], seen[i] = prediction[i], 0, 0
        if not usable[i]:
            continue
        deviation, end = math.sqrt(variance[i]), ends[labels[i]]
        z, kept = (data[i] - prediction[i]) / deviation, 1.0
        # The noise is Gaussian; only the prediction's part of the error has heavy tails.
        tail = 1 + 1 / max(doubt[i], 0.05) ** 2
        good = math.exp(-(tail + 1) / 2 * math.log(1 + z * z / tail)) / math.sqrt(2 * math.pi)
        if not labels[i]:
            bad = odds[int(suspect[i])] * deviation
        elif not end:
            bad = atom_odds[labels[i]] / max(resolution / deviation, 1e-3)
        else:
            inside = min(max(end * z, -8.0), 8.0)
            beyond = math.erfc(inside / math.sqrt(2)) / 2
            mean = math.exp(-inside * inside / 2) / math.sqrt(2 * math.pi) / beyond
            bad, good = atom_odds[labels[i]], max(beyond, good / (1 + abs(z)))
            z, kept = end * max(mean, end * z), mean * (mean - inside)
        trust[i] = good / (good + bad)
        completed[i] += trust[i] * z * deviation
        seen[i] = trust[i] * kept
