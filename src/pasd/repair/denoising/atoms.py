"""Atoms: values such as 0 or 255 that recur far more often than those beside them.

Noise never repeats a value so. They are impulses, dead detectors or clipping.
"""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.stripes import SHORTEST
from pasd.robust.sampling import sample_positions

_MOST_ATOMS = 4
_SAMPLE = 2**16
_RECURRING, _LEAST_COUNT = 3, 10
_FLAT = 0.8  # of a dead line is on its atom, even under scattered damage


class Atoms(NamedTuple):
    """`labels` numbers each entry's atom from 1. `ends` is -1 or 1 for the lowest and highest."""

    labels: Array
    ends: Array

    def lines(self) -> Array:
        """Mark the fibres that keep to one value, as those of a dead detector do."""
        stuck = np.zeros(self.labels.shape, bool)
        for label in range(1, len(self.ends)):
            members = self.labels == label
            for axis in range(members.ndim):
                if members.shape[axis] >= SHORTEST:
                    stuck |= members & (members.mean(axis, keepdims=True) > _FLAT)
        return stuck


def find_atoms(values: Array, usable: Array, seed: int) -> Atoms:
    from scipy.ndimage import maximum_filter

    seen = values[usable]
    sample = seen[sample_positions(seen.shape, _SAMPLE, seed)]
    levels, counts = np.unique(sample, return_counts=True)
    beside = maximum_filter(counts, footprint=[1, 1, 1, 0, 1, 1, 1], mode="constant")
    found = np.flatnonzero(counts > _RECURRING * beside + _LEAST_COUNT)
    labels, ends = np.zeros(values.shape, np.uint8), [0]
    for index in found[np.argsort(-counts[found], kind="stable")[:_MOST_ATOMS]]:
        labels[usable & (values == levels[index])] = len(ends)
        ends.append(int(index == len(levels) - 1) - int(index == 0))
    return Atoms(labels, np.array(ends))
