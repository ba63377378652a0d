"""Which columns hold labels, and which hold values."""

import math
import re
from dataclasses import dataclass

import numpy as np

from pasd.io.source import Refusal, Request
from pasd.io.table.cells import Cells
from pasd.io.table.column import (
    SAMPLE,
    Column,
    count_combinations,
    is_grid,
    is_monotonic,
    is_regular,
)

_LABEL_NAME = re.compile(
    r"(?<![a-z])(time(stamp)?|date|year|day|id|index|axis|step|frame|wavelength)(?![a-z])|^t?$",
    re.IGNORECASE,
)


@dataclass(frozen=True)
class Roles:
    """Column numbers. Several value columns make a last axis."""

    index: list[int]
    values: list[int]


def find_roles(body: Cells, names: list[str], request: Request) -> Roles:
    everything = list(range(len(names)))
    value = None if request.variable is None else _find(body, names, request.variable, "variable")
    if request.index is not None:
        index = [_find(body, names, name, "index") for name in request.index]
        values = [n for n in everything if n not in index] if value is None else [value]
        if not values or len({*index, *values}) < len(index) + len(values):
            raise _unclear(body, names, "each column has one role, and one must hold the values")
        return Roles(index, values)
    last = everything[-1] if value is None else value
    columns = {n: Column(body.texts[:, n]) for n in everything if n != last}
    if not columns:
        return Roles([], [last])
    if len(columns) > 1 and 0 in columns and columns[0].size == len(body.lines) > 1:
        rest = list(columns.values())[1:]
        if is_grid(rest, least_rows=4):
            if names[0]:
                raise _unclear(body, names, f"{names[0]!r} may only number the rows")
            del columns[0]  # the row numbers that pandas and R write
    if value is None:
        final = Column(body.texts[:SAMPLE, last])
        if not final.numeric and not final.numbers.size:
            raise _unclear(
                body, names, f"the last column holds text, such as {final.distinct[0]!r}"
            )
        if 0 in columns and (wide := _wide(body, names, [*columns.values(), final])):
            return wide
    _require_independent(body, names, columns)
    return Roles(list(columns), [last])


def _wide(body: Cells, names: list[str], columns: list[Column]) -> Roles | None:
    """In a long table the first column repeats; in a wide one it names each row."""
    first, *middle, final = columns
    everything = list(range(len(columns)))
    if not all(column.numeric for column in middle):
        return None
    named = bool(_LABEL_NAME.search(names[0]))
    is_label = (
        named
        or not first.numeric
        or (is_regular(np.sort(first.numbers)) and (first.size > 4 or is_monotonic(first.numbers)))
        or (first.size > 9 and is_monotonic(first.numbers))
    )
    if 3 * first.size <= 2 * len(body.lines):
        return None
    if not middle and not first.fractional:
        return None
    if not is_label and first.fractional and middle:
        return Roles([], everything)
    if is_label and all(name.startswith("axis_") for name in names[1:-1]):
        return None
    if not is_label or all(column.size == 1 for column in middle):
        raise _unclear(body, names, f"{names[bool(is_label)]!r} may hold labels or values")
    if first.numeric and final.fractional and not any(column.fractional for column in middle):
        cells = math.prod(column.size for column in columns[:-1])
        raise _unclear(body, names, f"it may be wide, or long with a grid of {cells:,} cells")
    return Roles([0], everything[1:])


def _require_independent(body: Cells, names: list[str], columns: dict[int, Column]) -> None:
    """A column that the others determine is a second value or a remark, and not an axis."""
    varying = {number: column for number, column in columns.items() if column.size > 1}
    cells = math.prod(column.size for column in varying.values())
    if len(varying) < 2 or cells < 2 * len(body.lines):
        return
    combinations = count_combinations(list(varying.values()))
    for number, column in reversed(varying.items()):
        others = [other for other in varying.values() if other is not column]
        scattered = cells > 20 * combinations and column.fractional
        if scattered or count_combinations(others) == combinations:
            reason = f"{names[number]!r} does not look like an axis (the grid has {cells:,} cells)"
            raise _unclear(body, names, reason)


def _find(body: Cells, names: list[str], name: str, option: str) -> int:
    if names.count(name) != 1:
        raise _unclear(body, names, f"`{option}` {name!r} names {names.count(name)} columns")
    return names.index(name)


def _unclear(body: Cells, names: list[str], reason: str) -> Refusal:
    listed = ", ".join(map(repr, names[:30])) + (", …" if len(names) > 30 else "")
    return Refusal(
        f"{body.path} has the columns {listed}, and {reason}; "
        "name the value column with `variable` and the label columns with `index`"
    )
