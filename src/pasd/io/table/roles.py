"""Which columns hold labels, and which hold values. The others are only carried along."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

from pasd.io.request import Refusal, Request
from pasd.io.table.column import (
    Column,
    Table,
    combined,
    count_cells,
    count_combinations,
    is_grid,
    is_monotonic,
    is_regular,
)
from pasd.io.table.timeline import own_step
from pasd.io.table.times import Times, find_times, with_time_of_day

_LABEL_WORDS = "time(stamp)?|date|year|day|id|index|axis|step|frame|wavelength"
_SERIES_NAME = re.compile(
    r"(?i:(sensor|station|site|device|node|channel)\W?(_?(id|no|nr|code))?|(.*[\W_])?id)|.*I[dD]"
)
_REMARK_WORDS = "remarks?|comments?|notes?|status|flags?|bemerkung(en)?|kommentar"
_MORE = 1.1  # a label column tells apart this many times more rows; a few repeats are not enough
_UNNAMED = re.compile(r"(Unnamed: \d+)?")


class Roles(NamedTuple):
    """Column numbers. Several value columns make a last axis. `times` are of the time columns."""

    labels: list[int]
    values: list[int]
    times: Times | None = None


def find_roles(table: Table, request: Request) -> Roles:
    everything = list(range(len(table.columns)))
    if not table.has_header:
        return Roles([], everything)
    values = [_find(table, name, "variable") for name in value_names(table, request)]
    free = [number for number in everything if number not in values]
    if request.index is None:
        free = [n for n in free if not (n == 0 and _numbers_the_rows(table))]
        free = [n for n in free if not _is_remark(table, n)]
        if times := find_times(table, free, request):
            return _around_time(table, request, times, free, values)
        try:
            return _without_time(table, free, values)
        except Refusal:  # its numbers make no grid, so those that can be times are taken for them
            if not (times := find_times(table, free, request, eager=True)):
                raise
            return _around_time(table, request, times, free, values, eager=True)

    index = [_find(table, name, "index") for name in request.index if name or "" in table.names]
    others = [n for n in free if n not in index and not (n == 0 and _numbers_the_rows(table))]
    values = values or [n for n in others if table.columns[n].numeric and not _is_remark(table, n)]
    if not values or len({*index, *values}) < len(index) + len(values):
        raise _unclear(table, "each column has one role, and one must hold the values")
    if (times := find_times(table, index, request)) and request.folds:
        times = with_time_of_day(table, times, index, request.by_calendar)
    return Roles(index, values, times)


def _around_time(
    table: Table,
    request: Request,
    dates: Times,
    free: list[int],
    values: list[int],
    eager: bool = False,
) -> Roles:
    """The other labels are the columns that tell apart the rows of one time."""
    columns = table.columns
    times = with_time_of_day(table, dates, free, eager or request.by_calendar)
    rest = [n for n in free if n not in times.forms]
    counters = [n for n in rest if n == 0 or columns[n].is_called("record|row|no|nr")]
    rest = [n for n in rest if not (n in counters and _counts_the_rows(columns[n]))] or rest
    numeric = [n for n in rest if columns[n].numeric]
    if not values and not numeric:
        raise _unclear(table, "none but the time holds numbers")

    series: dict[int, Column] = {}
    candidates = [n for n in rest if values or n != numeric[-1]]
    moment = Column(pd.Series(times.instants))
    for number in sorted(candidates, key=lambda n: not _may_name_series(columns[n])):
        if _is_axis(table, request, columns[number], moment, [*series.values()]):
            series[number] = columns[number]
    for number in reversed(list(series)):  # a station's region, say
        if _follows_from(series[number], [series[n] for n in series if n != number]):
            del series[number]

    left = [n for n in rest if n not in series]
    fixed = [n for n in left if series and _follows_from(columns[n], [*series.values()])]
    values = values or [n for n in numeric if n in left and n not in fixed] or numeric[-1:]
    if request.folds or len(values) > 1:
        return Roles(sorted([*times.forms, *series]), values, times)
    # A plain long table: every column of labels is an axis, even one that has a single label.
    single = [n for n in left if n not in values and columns[n].size == 1 and columns[n].texts[0]]
    return Roles(sorted([*times.forms, *series, *single]), values, dates)


def _is_axis(
    table: Table, request: Request, column: Column, moment: Column, series: list[Column]
) -> bool:
    rows, known = len(table.lines), [moment, *series]
    before = count_combinations(known)
    if column.size == 1 or (before == rows and not _may_name_series(column)):
        return False
    after = count_combinations([*known, column])
    if not _may_name_series(column):  # numbers are labels only if they leave the grid well filled
        room = 2 if request.step else 20 if column.fractional or 2 * column.size > rows else np.inf
        filled = count_cells([*known, column]) <= room * after
        return after > _MORE * before and filled and not column.has_blanks
    if after > _MORE * before:
        return True
    settled = series and count_cells(known) < 2 * before
    if settled or _follows_from(column, series) or not _takes_turns(column, moment):
        return False
    if after > before or request.step is not None:
        return True
    raise _unclear(
        table,
        f"{column.name!r} may be a remark, or name series whose times differ",
        "for series, give a `step` such as '15min'; for a remark, name the time with `index`",
    )


def _takes_turns(column: Column, moment: Column) -> bool:
    """As sensors with clocks of their own do, or those that are polled; a remark lasts a while."""
    instants = moment.cells.to_numpy()
    turns = column.codes[np.argsort(instants, kind="stable")]
    changing = np.mean(np.diff(turns) != 0) > 0.4 and 3 * column.size <= len(turns)
    if column.has_blanks or column.is_called("(week)?day|month|season") or not changing:
        return False
    pairs = np.sort(np.bincount(combined([turns[:-1], turns[1:]], len(turns) - 1)))
    polled = pairs[-column.size :].sum() > 0.7 * len(turns)
    return bool(polled or moment.size < len(turns) * 0.99 or own_step(instants) is None)


def _without_time(table: Table, free: list[int], values: list[int]) -> Roles:
    """In a long table the first column repeats; in a wide one it names each row."""
    columns, rows = table.columns, len(table.lines)
    numeric = [n for n in free if columns[n].numeric]
    if not values and not numeric:
        raise _unclear(table, f"the last column holds text, such as {columns[-1].texts[0]!r}")
    last = values[-1] if values else numeric[-1]
    labels = [n for n in free if n != last]
    if not labels:
        return Roles([], values or [last])
    first, *others = (columns[n] for n in labels)
    if first.size == rows > 1 and is_grid(others, least_rows=4):
        raise _unclear(table, f"{first.name!r} may only number the rows")

    measured = values or numeric
    alike = not values and free == numeric and _are_alike(table, free)
    if (alike or (first.fractional and not _is_label(first, rows))) and not _is_long(table, labels):
        return Roles([], measured)  # measurements alone
    if 3 * first.size > 2 * rows and labels[0] < last:  # the first column hardly repeats
        wide = [n for n in measured if n != labels[0]]
        if len(wide) > 1 and _is_wide(table, first, [columns[n] for n in wide], bool(values)):
            return Roles(labels[:1], wide)
        if first.size == rows > 2 and (values or not first.numeric) and _is_label(first, rows):
            constant = [n for n in labels[1:] if columns[n].size == 1 and len(wide) == 1]
            return Roles([labels[0], *constant], wide)
    if len(values) > 1:
        labels = [n for n in labels if not columns[n].fractional or _is_label(columns[n], rows)]
    if (number := _dependent(table, labels)) is not None:
        size = _grid_size([columns[n] for n in labels])
        reason = f"{table.names[number]!r} does not look like an axis (the grid has {size})"
        raise _unclear(table, reason)
    return Roles(labels, values or [last])


def _is_wide(table: Table, first: Column, values: list[Column], chosen: bool) -> bool:
    *middle, final = values
    is_label = _is_label(first, len(table.lines))
    if chosen:
        return is_label
    if is_label and all(column.name.startswith("axis_") for column in middle):
        return False
    if not is_label or all(column.size == 1 for column in middle):
        raise _unclear(
            table, f"{(middle[0] if is_label else first).name!r} may hold labels or values"
        )
    if first.numeric and final.fractional and not any(column.fractional for column in middle):
        raise _unclear(table, f"it may be wide, or long with {_grid_size([first, *middle])}")
    return True


def _is_long(table: Table, labels: list[int]) -> bool:
    """Whether these columns repeat, and tell the rows apart only together."""
    rows, columns = len(table.lines), [table.columns[n] for n in labels]
    repeats = 3 * columns[0].size <= 2 * rows
    return repeats and count_combinations(columns) == rows and _dependent(table, labels) is None


def _is_label(column: Column, rows: int) -> bool:
    """Measurements are no labels, whatever their name: to sort by them would shuffle the rows."""
    if not column.numeric or re.fullmatch(
        rf"(?i)({_LABEL_WORDS})( ?[(\[/].*|_\w{{1,3}})?|", column.name
    ):
        return True
    named = column.is_called(_LABEL_WORDS) or column.name in ("t", "T")
    if is_monotonic(column.numbers) and (named or column.size > 9 or is_regular(column.numbers)):
        return True
    if named and not column.fractional and column.name != "T":
        return True
    return column.size == rows > 4 and is_regular(np.sort(column.numbers))


def _are_alike(table: Table, numbers: list[int]) -> bool:
    """Whether the names differ only in a number, as s1, s2 and s3 do."""
    stems = {re.sub(r"\d+", "#", table.names[number]) for number in numbers}
    return len(stems) == 1 and "#" in stems.pop()


def _dependent(table: Table, labels: list[int]) -> int | None:
    """A column that the others determine is a second value or a remark, and not an axis."""
    varying = {n: table.columns[n] for n in labels if table.columns[n].size > 1}
    cells = count_cells(varying.values())
    if len(varying) < 2 or cells < 2 * len(table.lines):
        return None
    scattered = cells > 20 * count_combinations(list(varying.values()))
    for number, column in reversed(varying.items()):
        others = [other for other in varying.values() if other is not column]
        if (scattered and column.fractional) or _follows_from(column, others):
            return number
    return None


def _follows_from(column: Column, others: list[Column]) -> bool:
    known = combined((other.codes for other in others), len(column.cells))
    return bool(combined([known, column.codes], len(known)).max() == known.max())


def _may_name_series(column: Column) -> bool:
    named = _SERIES_NAME.fullmatch(column.name)
    return not column.numeric or (bool(named) and not column.fractional)


def _counts_the_rows(column: Column) -> bool:
    once = np.bincount(column.codes)[[bool(text) for text in column.texts]].max(initial=0) == 1
    return bool(once and column.numbers.size > 1 and (np.diff(column.numbers) == 1).all())


def _numbers_the_rows(table: Table) -> bool:
    """As pandas and R do, under no name. Beside values alone, those numbers are the labels."""
    first, *rest = table.columns
    if not _UNNAMED.fullmatch(first.name) or not first.numeric or first.fractional or not rest[1:]:
        return False
    if np.sort(np.bincount(first.codes))[: first.size - first.has_blanks].max(initial=0) != 1:
        return False
    labelled = not rest[0].numeric or rest[0].is_called(_LABEL_WORDS)
    return labelled or is_grid(rest[:-1], least_rows=4)


def _is_remark(table: Table, number: int) -> bool:
    """Text that is called so or is often left empty, unless the table would have no other label."""
    column = table.columns[number]
    if not column.sample:
        return not column.name or column.is_called(_REMARK_WORDS)
    if column.numeric or number == 0 or (column.size == 1 and column is not table.columns[-1]):
        return False
    others = [c for c in table.columns[:-1] if c is not column]
    needed = count_combinations([*others, column]) > _MORE * count_combinations(others)
    return not needed and (column.has_blanks or column.is_called(_REMARK_WORDS))


def _grid_size(labels: list[Column]) -> str:
    cells = count_cells(labels)
    return f"{cells:,} cells" if cells < 10**12 else "over a trillion cells"


def value_names(table: Table, request: Request) -> list[str]:
    if request.variable is None or request.variable in table.names:
        return [request.variable] if request.variable is not None else list(request.columns or ())
    return [name.strip() for name in request.variable.split(",")]


def _find(table: Table, name: str, option: str) -> int:
    if (count := table.names.count(name)) != 1:
        raise _unclear(table, f"`{option}` {name!r} names {count} columns")
    return table.names.index(name)


def _unclear(table: Table, reason: str, remedy: str = "") -> Refusal:
    names = table.names
    listed = ", ".join(map(repr, names[:30])) + (", …" if len(names) > 30 else "")
    remedy = remedy or "name the value columns with `variable` and the label columns with `index`"
    return Refusal(f"{table.path} has the columns {listed}, and {reason}; {remedy}")
