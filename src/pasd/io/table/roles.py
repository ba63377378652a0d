"""Whether the first row is a header, and which columns are labels and which are values."""

import math
import re
from collections.abc import Sequence
from functools import cached_property
from typing import NamedTuple

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.source import Refusal, Request
from pasd.io.table.cells import Cells
from pasd.io.table.dates import is_date
from pasd.io.table.numbers import evident_decimal, to_number
from pasd.io.table.spelling import MISSING, is_value

_LABEL_NAME = re.compile(
    r"(?<![a-z])(time(stamp)?|date|year|day|id|index|axis|step|frame|wavelength)(?![a-z])|^t?$",
    re.IGNORECASE,
)
_SAMPLE = 2000


class Roles(NamedTuple):
    """Column numbers. Several value columns make a last axis."""

    index: list[int]
    values: list[int]


class _Column:
    def __init__(self, texts: Array) -> None:
        self.codes, self.distinct = pd.factorize(texts)
        self.size = len(self.distinct)

    @cached_property
    def numbers(self) -> Array:
        """The first few distinct numbers, in the order of the file."""
        texts = [text for text in self.distinct[:_SAMPLE] if text.lower() not in MISSING]
        decimal = evident_decimal(texts) or "."
        numbers = np.array([to_number(text, decimal) for text in texts], float)
        return np.asarray(numbers[np.isfinite(numbers)])

    @cached_property
    def numeric(self) -> bool:
        """Mostly so: the odd word is then named as a culprit."""
        sample = self.distinct[:_SAMPLE]
        return 2 * sum(map(is_value, sample)) > len(sample)

    @property
    def fractional(self) -> bool:
        return self.numeric and bool((self.numbers % 1).any())


def has_header(cells: Cells, request: Request) -> bool:
    first, below = cells.texts[0], cells.texts[1:]
    if request.variable or request.index or not is_value(first[-1]):
        return True
    if all(map(is_value, first[1:])):
        # Columns may be named by numbers: years, wavelengths, or the 0, 1, 2 of a data frame.
        names = _Column(first[1:]).numbers
        ordered = names.size == first.size - 1 > 1 and _is_monotonic(names)
        if not is_value(first[0]):
            over_numbers = all(is_value(text) or is_date(text) for text in below[:9, 0])
            regular = ordered and _is_regular(names) and (names.size > 2 or names[0] > 1800)
            if not is_date(first[0]) and (over_numbers or regular):
                return True
        elif not first[0] and ordered and "" not in below[:, 0] and _is_regular(names):
            return True
        elif first.size > 1 and list(first) == list(map(str, range(first.size))):
            return _Column(below[:_SAMPLE].ravel()).fractional
        elif not _is_grid([_Column(texts) for texts in cells.texts.T[:-1][:9]], least_rows=8):
            return False
    elif first[-1].lower() in MISSING - {""} and len(set(first) & set(below[:, :-1].flat)) == 0:
        return True  # a column that is called "NA" or "missing"
    raise Refusal(
        f"{cells.path}, line {cells.lines[0]}: {' | '.join(first)[:80]!r} looks like a row of a "
        "table with labels but no header; add a line of column names or, if this is one, name the "
        "label columns with `index`"
    )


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
    columns = {n: _Column(body.texts[:, n]) for n in everything if n != last}
    if not columns:
        return Roles([], [last])
    if len(columns) > 1 and 0 in columns and columns[0].size == len(body.lines) > 1:
        rest = list(columns.values())[1:]
        if _is_grid(rest, least_rows=4):
            if names[0]:
                raise _unclear(body, names, f"{names[0]!r} may only number the rows")
            del columns[0]  # the row numbers that pandas and R write
    if value is None:
        final = _Column(body.texts[:_SAMPLE, last])
        if not final.numeric and not final.numbers.size:
            raise _unclear(
                body, names, f"the last column holds text, such as {final.distinct[0]!r}"
            )
        if 0 in columns and (wide := _wide(body, names, [*columns.values(), final])):
            return wide
    _require_independent(body, names, columns)
    return Roles(list(columns), [last])


def _wide(body: Cells, names: list[str], columns: list[_Column]) -> Roles | None:
    """In a long table the first column repeats; in a wide one it names each row."""
    first, *middle, final = columns
    everything = list(range(len(columns)))
    if not all(column.numeric for column in middle):
        return None
    named = bool(_LABEL_NAME.search(names[0]))
    is_label = (
        named
        or not first.numeric
        or _is_regular(np.sort(first.numbers))
        or (first.size > 9 and _is_monotonic(first.numbers))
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


def _require_independent(body: Cells, names: list[str], columns: dict[int, _Column]) -> None:
    """A column that the others determine is a second value or a remark, and not an axis."""
    varying = {number: column for number, column in columns.items() if column.size > 1}
    cells = math.prod(column.size for column in varying.values())
    if len(varying) < 2 or cells < 2 * len(body.lines):
        return
    combinations = _combinations(list(varying.values()))
    for number, column in reversed(varying.items()):
        others = [other for other in varying.values() if other is not column]
        scattered = cells > 20 * combinations and column.fractional
        if scattered or _combinations(others) == combinations:
            reason = f"{names[number]!r} does not look like an axis (the grid has {cells:,} cells)"
            raise _unclear(body, names, reason)


def _combinations(columns: Sequence[_Column]) -> int:
    codes = columns[0].codes
    for column in columns[1:]:
        codes = pd.factorize(codes * column.size + column.codes)[0]
    return int(codes.max()) + 1


def _is_grid(columns: list[_Column], least_rows: int) -> bool:
    """Whether these are labels whose combinations occur once each, and most of them do."""
    if sum(column.size > 1 for column in columns) < 2:
        return False
    rows = len(columns[0].codes)
    dense = math.prod(column.size for column in columns) < 2 * rows
    return rows >= least_rows and dense and _combinations(columns) == rows


def _is_monotonic(numbers: Array) -> bool:
    return abs(np.sign(np.diff(numbers)).sum()) == numbers.size - 1


def _is_regular(numbers: Array) -> bool:
    """Whether most steps are the smallest step."""
    steps = np.abs(np.diff(numbers))
    return steps.size == 0 or bool(np.isclose(steps, steps.min(), rtol=0.01).mean() > 0.6)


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
