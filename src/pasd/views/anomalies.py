"""The slices of each axis, ranked by how anomalous they are."""

import math
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.views.result_parts import Parts
from pasd.views.slice_scores import slice_scores
from pasd.views.thinning import bare, shape_at, spread, thinned

# Sampling can miss the very entries that matter, so it starts only where it has to.
_ENTRIES, _SLICES = 2**26, 2**22


class Ranking(NamedTuple):
    """The `scores` of the slices at `positions`, from this `share` of all the entries."""

    axis: int
    positions: range
    scores: Array
    share: float

    def worst(self, count: int) -> list[tuple[int, float]]:
        """Positions and scores, highest first. A slice that scores nothing is not anomalous."""
        least = np.partition(self.scores, -min(count, len(self.scores)))[-count:].min()
        high = np.flatnonzero((self.scores >= least) & (self.scores > 0))
        order = high[np.argsort(-self.scores[high], kind="stable")[:count]]
        return [(self.positions[k], float(self.scores[k])) for k in order]

    def envelope(self, count: int) -> tuple[Array, Array]:
        """At most `count` runs of slices: where each starts, and its highest score."""
        starts = np.arange(0, len(self.scores), math.ceil(len(self.scores) / count))
        where = self.positions.start + self.positions.step * starts
        return where, np.maximum.reduceat(self.scores, starts)


def rankings(parts: Parts) -> list[Ranking]:
    shape, size = parts.shape, math.prod(parts.shape)
    # A mask of moving objects is the same in every channel.
    axes = [axis for axis in parts.long_axes if parts.verb != "foreground" or axis < 3]
    if size <= _ENTRIES and max(shape) <= _SLICES:
        wanted = [((slice(None),) * len(shape), axes)]
    else:
        entries = _ENTRIES // (2 * len(axes))
        wanted = [(thinned(shape, entries, {n: spread(shape[n], _SLICES)}), [n]) for n in axes]
    scores = slice_scores(parts.distance, bare(parts.observed), shape, wanted)
    power = 1 if parts.verb == "decompose" else 2  # the mean square of marks is their share
    return [
        Ranking(
            n, range(shape[n])[key[n]], scores[n] ** power, math.prod(shape_at(shape, key)) / size
        )
        for key, group in wanted
        for n in group
    ]
