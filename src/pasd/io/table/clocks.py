"""Changes of clock: the hour that autumn repeats, and the hour that spring skips."""

from collections.abc import Iterator
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.table.column import Table, combined
from pasd.io.table.times import Times

# One zone for each of the common rules.
_ZONES = (
    *("Europe/Berlin", "Europe/London", "Europe/Athens", "America/New_York", "Australia/Sydney"),
    *("Pacific/Auckland", "America/Santiago", "America/Sao_Paulo", "Asia/Jerusalem"),
)
_MOST_CHANGED = 0.5  # of the times; no change of clock accounts for more


class Clock:
    """The clock that a table's times were read from. `series` tells apart the rows of one time.

    Times with no offset are taken to be those of a zone only if that explains all the times that
    are repeated or, if there are none, all that are absent.
    """

    def __init__(self, table: Table, times: Times, series: Array) -> None:
        self.times = times
        self._zone = getattr(table.columns[next(iter(times.forms))].cells.dtype, "tz", None)
        keys = combined([series, pd.factorize(times.wall)[0]], len(series))
        self.repeats = np.zeros(len(series), bool)
        twice = np.bincount(keys)[keys] == 2
        if times.offsets is not None:
            exact = combined([keys, pd.factorize(times.offsets)[0]], len(keys))
            self.repeats = twice & (np.bincount(exact)[exact] == 1)
        elif 0 < twice.mean() <= _MOST_CHANGED:
            for zone in self._possible_zones():
                if _localised(times.wall[twice], zone, "NaT").isna().all():
                    self._zone, self.repeats = zone, twice
                    break

    def skips(self, absent: Array) -> Array:
        """Which of these times, which no row has, the clock never showed."""
        if self._zone is not None:
            return _are_skipped(absent, self._zone)
        if (offsets := self.times.offsets) is not None:
            before, after = self._neighbours(absent)
            changes = offsets[after] > offsets[before]
            return np.asarray(changes & (absent - offsets[before] >= self.times.instants[after]))
        few = 0 < len(absent) <= _MOST_CHANGED * len(self.times.wall)
        explained = few and any(_are_skipped(absent, z).all() for z in self._possible_zones())
        return np.full(len(absent), explained)

    def zones(self, wall: Array) -> Array:
        """The offset to write after each of these times."""
        if self.times.zones is None:
            return np.full(len(wall), "", object)
        if self._zone is None:
            return np.asarray(self.times.zones[self._neighbours(wall)[0]])
        stamps = _localised(wall, self._zone, np.ones(len(wall), bool))
        return np.array(["Z" if pd.isna(t) else str(t)[-6:] for t in stamps], object)

    def _neighbours(self, wall: Array) -> tuple[Array, Array]:
        order = np.lexsort((self.times.instants, self.times.wall))
        at = np.searchsorted(self.times.wall[order], wall, side="right")
        return order[(at - 1).clip(0)], order[at.clip(max=len(order) - 1)]

    def _possible_zones(self) -> Iterator[str]:
        wall = np.unique(self.times.wall)
        for zone in _ZONES:
            with suppress(KeyError):  # a system with no table of zones
                if not _are_skipped(wall, zone).any():
                    yield zone


def _localised(wall: Array, zone: Any, ambiguous: Any) -> Any:
    return pd.DatetimeIndex(wall).tz_localize(zone, ambiguous=ambiguous, nonexistent="NaT")


def _are_skipped(wall: Array, zone: Any) -> Array:
    return np.asarray(_localised(wall, zone, np.ones(len(wall), bool)).isna())
