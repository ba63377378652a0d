"""A log as runs of one value, and each run between its accepted neighbours.

Most runs are single readings. The columns lie end to end, so each step is one array operation.
"""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array


class Runs(NamedTuple):
    """For each run: its value, its column, its first and last time, and its number of readings."""

    values: Array
    columns: Array
    first: Array
    last: Array
    lengths: Array

    @classmethod
    def of(cls, series: Array) -> Self:
        """Find the runs in columns by times, with NaN for gaps. A run goes on across a gap."""
        columns, times = np.nonzero(~np.isnan(series))
        values = series[columns, times]
        changes = (np.diff(values, prepend=np.nan) != 0) | (np.diff(columns, prepend=-1) != 0)
        starts = np.flatnonzero(changes)
        lengths = np.diff(starts, append=len(values))
        last = times[starts + lengths - 1]
        return cls(values[starts], columns[starts], times[starts], last, lengths)

    def readings(self, chosen: Array, series: Array) -> Array:
        """Mark the entries of the `series` that belong to the chosen runs."""
        marks = ~np.isnan(series)
        marks[marks.copy()] = np.repeat(chosen, self.lengths)
        return marks

    def total(self, values: Array) -> Array:
        """Return for each run, the sum of the values over its column."""
        return np.bincount(self.columns, values)[self.columns]

    def quantiles(self, values: Array, among: Array, *levels: float) -> list[Array]:
        """Return each level's quantile over the runs `among` each run's column, or 0 if none."""
        columns = self.columns[among]
        start, stop = _bounds(columns, self.columns)
        pieces = np.split(values[among], np.flatnonzero(np.diff(columns)) + 1)
        ranked = np.concatenate([*map(np.sort, pieces), [0]])
        places = (start + (level * (stop - start - 1)).astype(int) for level in levels)
        return [ranked[np.where(stop > start, place, -1)] for place in places]


class Neighbours:
    """The `kept` runs on either side of each run, in its own column."""

    def __init__(self, runs: Runs, kept: Array) -> None:
        self.kept = Runs(*(part[kept] for part in runs))
        self._after = np.cumsum(kept)
        self._before = self._after - kept - 1
        self._start, self._stop = _bounds(self.kept.columns, runs.columns)

    def nearest(self, values: Array, skip: int = 0) -> Array:
        """Return the kept runs' `values` before and after each run; NaN past the ends."""
        places = np.array([self._before - skip, self._after + skip])
        inside = (self._start <= places) & (places < self._stop)
        return np.asarray(np.append(values, np.nan)[np.where(inside, places, -1)])

    def mean(self, values: Array, radius: int, steps: bool = False) -> Array:
        """Return the mean of the kept runs' `values` over `radius` on each side, or 0 if none.

        If the values are the `steps` into the runs, the one that passes a run is left out.
        """
        sums, total, count = np.append(0, np.cumsum(values)), 0.0, 0
        for low, high in (
            (self._before + 1 - radius, self._before + 1),
            (self._after + steps, self._after + steps + radius),
        ):
            high = np.minimum(high, self._stop)
            low = np.minimum(np.maximum(low, self._start + steps), high)
            total, count = total + sums[high] - sums[low], count + high - low
        return np.asarray(total / np.maximum(count, 1))


def _bounds(columns: Array, wanted: Array) -> tuple[Array, Array]:
    """Return where each wanted column starts and stops among the sorted `columns`."""
    edges = np.searchsorted(columns, np.arange(wanted.max(initial=0) + 2))
    return edges[wanted], edges[wanted + 1]
