"""Evenly spaced times from a table's first to its last, and the one that each row belongs to."""

import re
from datetime import timedelta
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.table.column import Table
from pasd.io.table.times import Times

DAY, WEEK, MONTH = np.timedelta64(1, "D"), np.timedelta64(7, "D"), np.timedelta64(1, "M")
_MONDAY = np.datetime64("1970-01-05", "us")
_MONTHS = re.compile(r"(\d*) ?(?:(?i:months?|mo)|MS|ME|M)")
_ROUND_STEPS = "1s 5s 10s 30s 1min 2min 5min 10min 15min 20min 30min 1h 2h 3h 6h 12h 1day 7days"
# A timeline past the first length needs a time in the table for every so many of its own.
_SHORT, _STEPS_PER_TIME = 10_000, 100
_CHANCE = 0.01
_FEWEST_TIMES, _STRAY_SHARE = 10, 0.01  # to call any a stray, and the most that are


class Timeline(NamedTuple):
    """`places` has each row's position among the `ticks`. A step of months is a count of them."""

    ticks: Array
    places: Array
    step: Any


def checked_step(step: object) -> Any:
    span = None
    if isinstance(step, str) and (months := _MONTHS.fullmatch(step.strip())):
        span = int(months[1] or 1) * MONTH
    elif isinstance(step, timedelta | np.timedelta64) or re.search("[A-Za-z:]", str(step)):
        text = re.sub(r"^(?=[A-Za-z])", "1", step.strip().lower()) if isinstance(step, str) else ""
        text = re.sub(r"(?<=[\d ])w(eeks?)?$", "W", re.sub(r"(?<=[\d ])d(?![a-z])", "D", text))
        parsed = pd.to_timedelta(text or step, errors="coerce")
        span = None if pd.isna(parsed) else parsed.to_timedelta64().astype("m8[us]")
    if span is None or span.astype(int) <= 0:
        raise Refusal(f"`step` must be a span such as '30min', '1h' or '1month', not {step!r}")
    return span


def in_months(step: Any) -> bool:
    return bool(step.dtype == MONTH.dtype)


def in_words(step: Any) -> str:
    if in_months(step):
        return f"{step.astype(int)}month"
    units: dict[Any, str] = {"D": "day", "h": "h", "m": "min", "s": "s", "ms": "ms", "us": "us"}
    unit = next(unit for unit in units if not step % np.timedelta64(1, unit))
    return f"{step // np.timedelta64(1, unit)}{units[unit]}"


def own_step(wall: Array) -> Any:
    """The step of times that are even but for gaps, or keep to a daily schedule; otherwise None."""
    distinct = np.unique(wall.astype("M8[us]"))
    if len(distinct) < 2:
        return None
    gaps, months = np.diff(distinct), np.diff(distinct.astype("M8[M]").astype(int))
    if months.all() and np.median(gaps) > 28 * DAY:
        return np.gcd.reduce(months) * MONTH
    step = np.timedelta64(np.gcd.reduce(gaps.astype(np.int64)), "us")
    days = distinct.astype("M8[D]")
    recurrences = np.unique(distinct - days, return_counts=True)[1]
    scheduled = 2 * recurrences.min() > max(len(np.unique(days)), 2)
    return step if scheduled or np.mean(gaps == step) >= 0.25 else None


def likely_step(wall: Array, series: Array) -> Any:
    """The round step that is nearest to the usual one within a series."""
    order = np.lexsort((wall, series))
    gaps = np.diff(wall[order])[np.diff(series[order]) == 0] / np.timedelta64(1, "us")
    usual = np.median(gaps[gaps > 0]) if gaps.any() else 1.0
    return min(
        map(checked_step, _ROUND_STEPS.split()), key=lambda s: abs(np.log(s.astype(float) / usual))
    )


def stray_date(table: Table, times: Times) -> str | None:
    """Name a time that lies far from all the rest, by over half their span, and its line."""
    distinct = np.unique(times.wall)
    if len(distinct) < _FEWEST_TIMES:
        return None
    gaps = np.diff(distinct)
    cut, most = int(gaps.argmax()) + 1, max(_STRAY_SHARE * len(distinct), 1)
    strays, rest = sorted((distinct[:cut], distinct[cut:]), key=len)
    if len(strays) > most or gaps.max() < max(np.ptp(rest) / 2, _STEPS_PER_TIME * np.median(gaps)):
        return None
    row = int(np.argmax(np.isin(times.wall, strays)))
    text = " ".join(table.columns[n].texts[table.columns[n].codes[row]] for n in times.forms)
    days = f"{gaps.max() / DAY:,.0f} days" if gaps.max() > 2 * DAY else "far"
    return f"the time {text!r} in {table.line(row)} lies {days} from the others"


def timeline(table: Table, times: Times, step: Any, rounded: bool) -> Timeline:
    """If `rounded`, steps count from a Monday's midnight; otherwise from the first time."""
    wall = times.wall.astype("M8[us]")
    if in_months(step):
        counts = wall.astype("M8[M]").astype(np.int64)
        counts = (counts - (0 if rounded else counts.min())) // step.astype(int)
    else:
        origin = _MONDAY if rounded else wall.min()
        counts = (wall - origin + step // 2) // step
    places = counts - counts.min()
    length, distinct = int(places.max()) + 1, np.unique(wall)
    if length > max(_SHORT, _STEPS_PER_TIME * len(distinct)):
        before, after = pd.DatetimeIndex(distinct[np.diff(distinct).argmax() :][:2])
        cause = stray_date(table, times) or f"none between {before} and {after}"
        raise Refusal(
            f"{table.path} has {len(distinct):,} times for {length:,} steps of {in_words(step)}, "
            f"past the limit of {_STEPS_PER_TIME} steps a time, and {cause}; "
            "correct a wrong date, or give a longer `step`"
        )
    if not in_months(step):
        return Timeline(origin + (counts.min() + np.arange(length)) * step, places, step)
    first = (counts.min() * step + np.datetime64(0, "M")) if rounded else wall.min().astype("M8[M]")
    months = first + np.arange(length) * step
    own = pd.DatetimeIndex(distinct)
    into = 31 * DAY if own.is_month_end.all() else np.min(distinct - distinct.astype("M8[M]"))
    last_days = (months + MONTH).astype("M8[D]") - DAY
    ticks = np.minimum(months.astype("M8[us]") + into, last_days + into % DAY)
    return Timeline(ticks, places, step)


def without_closures(line: Timeline) -> Timeline:
    """Without the nights, weekends or winters in which the table never has a row."""
    ticks, seen = line.ticks, np.bincount(line.places) > 0
    days, months = ticks.astype("M8[D]"), ticks.astype("M8[M]").astype(np.int64)
    weeks, weekdays = np.divmod(days - _MONDAY, WEEK)
    kept = np.ones(len(ticks), bool)
    for cycle, phase in (days, ticks - days), (weeks, weekdays), np.divmod(months, 12):
        chances = pd.Series(seen[kept]).groupby([phase[kept], cycle[kept]]).any().groupby(level=0)
        met, tried = chances.sum(), chances.size()
        missed = (tried[met > 0].sum() - met.sum() + 1) / (tried[met > 0].sum() + 1)
        closed = (met == 0) & (tried >= 3) & (len(met) * missed**tried < _CHANCE)
        kept &= ~np.isin(phase, closed.index[closed].to_numpy())
    return Timeline(ticks[kept], (np.cumsum(kept) - 1)[line.places], line.step)


def week_of(times: Array) -> Array:
    """The Monday on or before each."""
    return np.asarray(times - (times - _MONDAY) % WEEK)
