"""An array as its table's own rows again, and a new row for each cell that had none."""

import math
from collections.abc import Iterator
from dataclasses import replace
from datetime import date, datetime, time
from functools import cached_property
from typing import Any

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.spelling import AMBIGUOUS, as_text, is_missing, spelled
from pasd.io.table.axis import Axis
from pasd.io.table.column import Column, joined
from pasd.io.table.dates import to_dates
from pasd.io.table.layout import Layout
from pasd.io.table.numbers import to_number

_ROWS_AT_ONCE = 10_000
_EXACT_INTEGER = 2**53


class Unfolded:
    """A value that is still as it was read gives each row of its cell that row's own reading back.

    With `packed`, the other values are rounded to the decimals of their column.
    """

    def __init__(self, layout: Layout, array: Array, packed: bool = False) -> None:
        if array.dtype.kind == "c":
            raise Refusal("a table cannot hold complex numbers; write .npy instead")
        if array.dtype.kind in "iu" and max(int(array.max()), -int(array.min())) > _EXACT_INTEGER:
            raise Refusal(
                "a table cannot hold whole numbers past 2**53 exactly; write .npy instead"
            )
        self.layout, self.table, self._packed = layout, layout.table, packed
        values = set(layout.values)
        self._not_values = [(n, c) for n, c in enumerate(self.table.columns) if n not in values]
        self._array = array.reshape(-1, len(layout.values))
        # For each row to write, its row in the table, or -1, and its cell.
        self.rows, self._cells = _in_order(layout)

    def texts(self, blank: str, unambiguous: bool) -> Iterator[tuple[str, ...]]:
        """Rows of text. If `unambiguous`, no new number is spelled like 1.234."""
        layout = self.layout
        mark = layout.decimal

        def spell(value: float) -> str:
            text = blank if math.isnan(value) else spelled(float(value)).replace(".", mark)
            return text + "0" if unambiguous and AMBIGUOUS.fullmatch(text) else text

        guarded = {
            n: np.array(list(map(as_text, c.texts)), object) for n, c in self._others.items()
        }
        given = joined([self.table.columns[n] for n in layout.values])
        codes = dict(zip(layout.values, given.codes.reshape(len(layout.values), -1), strict=True))
        own = np.array(given.texts, object)
        for start in range(0, len(self.rows), _ROWS_AT_ONCE):
            part, columns = slice(start, start + _ROWS_AT_ONCE), {}
            for number, column in self._others.items():
                columns[number] = guarded[number][column.codes[self._taken(number, part)]]
            for number, values, kept in self._values(part):
                texts = columns[number] = np.empty(len(values), object)
                texts[kept] = own[codes[number][self.rows[part][kept]]]
                texts[~kept] = list(map(spell, values[~kept].tolist()))
                texts[texts == ""] = blank
            yield from zip(*(columns[number] for number in sorted(columns)), strict=True)

    def words(self) -> Iterator[str]:
        return (text for column in self._others.values() for text in column.texts)

    def columns(self) -> list[Any]:
        """As pandas Series. What a text file spelled becomes numbers and dates."""
        columns, everything = {}, slice(None)
        was_text = self.table.is_text or not len(self.table.lines)
        for number, column in self._others.items():
            cells = self._typed(column) if was_text else column.cells.infer_objects()
            columns[number] = cells.take(self._taken(number, everything)).reset_index(drop=True)
        for number, values, kept in self._values(everything):
            stored = self.table.columns[number].cells.dtype
            columns[number] = pd.Series(values)
            if stored.kind in "iuf" and values.dtype != bool and (self._packed or kept.all()):
                columns[number] = _as_stored(columns[number], stored)
        return [columns[number] for number in sorted(columns)]

    def _values(self, part: slice) -> Iterator[tuple[int, Array, Array]]:
        """Each value column's number and values, and which of those are the table's own."""
        layout, rows = self.layout, self.rows[part]
        own, block = rows[rows >= 0], self._array[self._cells[part]]
        for k, (number, values) in enumerate(zip(layout.values, block.T, strict=True)):
            kept = np.zeros(len(rows), bool)
            if values.dtype.kind == "f":
                given, read = values[rows >= 0], layout.readings[own, k]
                untouched = (given == self._means[own, k]) & ~np.isnan(read)
                kept[rows >= 0] = untouched | (np.isnan(given) & np.isnan(read))
                if self._packed and (decimals := layout.decimals[k]) is not None:
                    values = values.round(decimals) + 0.0  # no negative zero
                values = values.astype(float)
                values[kept] = layout.readings[rows[kept], k]
            yield number, values, kept

    @cached_property
    def _means(self) -> Array:
        return self.layout.means()

    @cached_property
    def _others(self) -> dict[int, Column]:
        """The columns that hold no values. After its own cells, each has those for new rows: one
        for each position of the axis that it follows, or else a single empty one."""
        extended = {}
        for number, column in self._not_values:
            cells, axis = column.cells, self._followed.get(number)
            if (self.rows >= 0).all():
                extended[number] = column
                continue
            if axis is not None and number in axis.spellings:
                new = _like(column, axis.spellings[number])
            else:
                examples = np.full(1 if axis is None else axis.length, -1)
                if axis is not None:
                    examples[axis.places] = np.arange(len(cells))
                whole = cells.dtype.kind in "iub" and (examples < 0).any()
                cells = cells.convert_dtypes() if whole else cells
                new = cells.reindex(examples)
            extended[number] = Column(pd.concat([cells, new]), column.name)
        return extended

    @cached_property
    def _followed(self) -> dict[int, Axis]:
        """The axis that decides each column's cell, as a car park decides its capacity."""
        axes = self.layout.axes
        followed = {number: axis for axis in axes for number in axis.spellings}
        for number, column in self._not_values:
            if number not in followed:
                for axis in sorted(axes, key=lambda axis: -axis.length):
                    codes = np.zeros(axis.length, np.intp)
                    codes[axis.places] = column.codes
                    if (codes[axis.places] == column.codes).all():
                        followed[number] = axis
        return followed

    def _taken(self, number: int, part: slice) -> Array:
        rows, axes, new = self.rows[part], self.layout.axes, np.intp(0)
        if axis := self._followed.get(number):
            slower = axes.index(axis) + 1
            new = self._cells[part] // math.prod(self.layout.grid[slower:]) % axis.length
        return np.where(rows >= 0, rows, len(self.table.lines) + new)

    def _typed(self, column: Column) -> Any:
        texts, decimal = column.texts, self.layout.decimal
        numbers = pd.Series([to_number(text, decimal) for text in texts], dtype=float)
        known = [text for text in texts if text]
        coded = any(text[:1] in "0+" and text[1:2].isdecimal() for text in known)
        blanks = sum(map(is_missing, texts))
        if not coded and 0 < numbers.nunique() == len(texts) - blanks:
            small = numbers.abs().max() < _EXACT_INTEGER
            cells = _as_stored(numbers, np.dtype(int)) if small else pd.Series(texts)
        else:
            try:
                dates = to_dates(
                    replace(self.table, lines=column.codes), column, self.layout.date_format
                )
            except Refusal:  # a column that is only carried along need not be clear
                dates = None
            words = pd.Series([text or None for text in texts])
            cells = dates.wall if dates and dates.zones is None else words
        return cells.take(column.codes)


def _in_order(layout: Layout) -> tuple[Array, Array]:
    """A new row follows the last one that precedes it in the table's own order of labels."""
    count = len(layout.cells)
    wanted = np.ones(layout.grid, bool)
    for number, axis in enumerate(layout.axes):
        np.moveaxis(wanted, number, -1)[...] &= axis.real
    wanted.flat[layout.cells] = False
    absent = np.flatnonzero(wanted)
    rows, cells = np.full(count + len(absent), -1), np.concatenate([layout.cells, absent])
    rows[:count] = np.arange(count)
    if not count or not absent.size:
        return rows, cells

    keys, positions = np.zeros(len(cells), np.intp), np.unravel_index(cells, layout.grid)
    changes = [np.count_nonzero(np.diff(axis.places)) for axis in layout.axes]
    for number in np.argsort(changes, kind="stable"):
        axis = layout.axes[number]
        ranks = np.arange(axis.length)
        if not axis.ordered:
            ranks[pd.unique(axis.places)] = np.sort(pd.unique(axis.places))
        elif np.sign(np.diff(axis.places)).sum() < 0:
            ranks = ranks[::-1]
        keys = keys * axis.length + ranks[positions[number]]
    by_key = np.argsort(keys, kind="stable")
    after = rows.copy()
    after[by_key] = np.where(rows[by_key] >= 0, rows[by_key], np.maximum.accumulate(rows[by_key]))
    order = np.lexsort((keys, rows < 0, after))
    return rows[order], cells[order]


def _like(column: Column, texts: Array) -> Any:
    """These texts as cells of the column's own type."""
    own, dtype = dict(zip(column.texts, column.distinct, strict=True)), column.cells.dtype
    example = next(iter(own.values()), "")

    def new(text: str) -> Any:
        if isinstance(example, datetime):
            stamp = pd.Timestamp(text)
            return stamp.tz_convert(example.tzinfo) if example.tzinfo else stamp
        if isinstance(example, date | time):
            return type(example).fromisoformat(text)
        return float(text) if column.stores_numbers else text

    cells = pd.Series([own[text] if text in own else new(text) for text in texts], dtype=object)
    return (
        cells
        if isinstance(dtype, pd.CategoricalDtype) and set(texts) - set(own)
        else cells.astype(dtype)
    )


def _as_stored(values: Any, dtype: Any) -> Any:
    """In that type, unless it is of whole numbers and these are not, or do not fit."""
    if dtype.kind == "f":
        return values.astype(dtype)
    limits = np.iinfo(getattr(dtype, "numpy_dtype", dtype))
    fitting = (values % 1 == 0) & values.between(limits.min, limits.max)
    return values.astype(dtype) if fitting.all() else values
