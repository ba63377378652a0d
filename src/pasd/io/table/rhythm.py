"""Whether a table that was not folded shows a daily, weekly or yearly rhythm."""

from typing import Any

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.table.column import combined
from pasd.io.table.folding import PERIODS, by_calendar, fits
from pasd.io.table.layout import Layout
from pasd.io.table.timeline import in_words, likely_step, own_step, timeline
from pasd.io.table.times import Times

_FEWEST_PERIODS, _MOST_COLUMNS, _MOST_ROWS = 3, 16, 200_000
# The time within the period must explain this share, and this many times what chance would.
_LEAST_SHARE, _LEAST_RATIO = 0.05, 3.0


def evident_period(layout: Layout) -> tuple[str, str | None] | None:
    """The shortest period that the values follow, and a step if the times need one."""
    if layout.times is None or any(len(axis.names) > 1 for axis in layout.axes):
        return None
    others = [axis for axis in layout.axes if not set(axis.spellings) & set(layout.times.forms)]
    series = combined((axis.places for axis in others), len(layout.readings))[:_MOST_ROWS]
    wall = layout.times.wall[:_MOST_ROWS]
    readings = pd.DataFrame(layout.readings[:_MOST_ROWS, :_MOST_COLUMNS])
    ranks = readings.groupby(series).rank(pct=True)  # free of units and of gross errors
    own = own_step(wall)
    step = likely_step(wall, series) if own is None else own
    try:
        line = timeline(layout.table, Times(wall, {}), step, rounded=own is None)
    except Refusal:
        return None
    for period in (period for period in PERIODS if fits(step, period)):
        (periods, slots), positions = by_calendar(layout.table, line, period)
        outer, inner = np.divmod(positions[line.places], len(slots))
        if len(periods) >= _FEWEST_PERIODS and _recurs(ranks, series, outer, inner):
            return period, in_words(step) if own is None else None
    return None


def _recurs(ranks: pd.DataFrame, series: Array, outer: Array, inner: Array) -> bool:
    """An analysis of variance by the time within the period, about each period's own line."""

    def centred(values: Any) -> Any:
        return values - values.groupby([series, outer]).transform("mean")

    ranks, ramp = centred(ranks), centred(pd.Series(inner, dtype=float))
    ranks -= np.outer(ramp, ranks.mul(ramp, axis=0).sum() / ((ramp**2).sum() or 1))
    groups = ranks.groupby([series, inner])
    total = (ranks**2).sum()
    share = ((groups.transform("mean") ** 2).where(ranks.notna()).sum() / total)[
        total > 1e-9
    ].mean()
    chance = groups.ngroups / len(ranks)
    return bool(share > _LEAST_SHARE and share * (1 - chance) > _LEAST_RATIO * chance * (1 - share))
