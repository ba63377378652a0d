"""Where each row of a table lies in the array."""

import math
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.request import Refusal, require_room
from pasd.io.table.axis import Axis
from pasd.io.table.column import Column, Table
from pasd.io.table.numbers import decimals_of
from pasd.io.table.timeline import stray_date
from pasd.io.table.times import Times

# A grid past the first size needs a row for every so many cells.
_SMALL_GRID, _CELLS_PER_ROW = 1_000_000, 1000
_MOST_AXES = 32


@dataclass(frozen=True, kw_only=True, eq=False)
class Layout:
    """The `axes` span a grid of cells. Each row puts its `readings`, from the columns `values`, in
    one cell. `whole` says that values were whole numbers, where there are no rows to show it."""

    table: Table
    axes: list[Axis]
    values: list[int]
    readings: Array
    decimal: str = "."
    date_format: str | None = None
    times: Times | None = None
    whole: bool = False

    @property
    def grid(self) -> tuple[int, ...]:
        return tuple(axis.length for axis in self.axes)

    @property
    def has_column_axis(self) -> bool:
        return len(self.values) > 1 or not self.table.has_header

    @property
    def shape(self) -> tuple[int, ...]:
        sides = [side for axis in self.axes for side in axis.sides]
        return (*sides, len(self.values)) if self.has_column_axis else tuple(sides)

    @cached_property
    def cells(self) -> Array:
        """The cell of each row."""
        return np.asarray(np.ravel_multi_index([axis.places for axis in self.axes], self.grid))

    @property
    def real_cells(self) -> int:
        """Those that do not only pad a period."""
        return math.prod(int(np.broadcast_to(axis.real, axis.length).sum()) for axis in self.axes)

    @property
    def padding(self) -> Array:
        """True at the entries that only pad a period. It broadcasts to the array."""
        real = np.ones((), bool)
        for axis in self.axes:
            own = np.reshape(axis.real, axis.sides if np.ndim(axis.real) else [1] * len(axis.sides))
            real = np.logical_and.outer(real, own)
        return ~real[..., None] if self.has_column_axis else ~real

    @property
    def averaged(self) -> int:
        """The rows that share their cell."""
        return int(pd.Index(self.cells).duplicated(keep=False).sum())

    @cached_property
    def decimals(self) -> list[int | None]:
        """Those of each value column, where it has few."""
        return [0 if self.whole else decimals_of(readings) for readings in self.readings.T]

    @cached_property
    def warnings(self) -> list[str]:
        """What may be wrong with the table, although it could be read."""
        stray = self.times and stray_date(self.table, self.times)
        return [f"{stray}, and may be mistyped; correct or remove it"] if stray else []

    def means(self) -> Array:
        """For each row, the values of its cell."""
        if not self.averaged:
            return self.readings
        groups = pd.DataFrame(self.readings).groupby(self.cells)
        return np.asarray(groups.transform("mean").to_numpy())

    def array(self) -> Array:
        filled = np.full((math.prod(self.grid), len(self.values)), np.nan)
        filled[self.cells] = self.means()
        return filled.reshape(self.shape)

    def check(self, uneven: str = "") -> None:
        """`uneven` is the remedy for repeated or scattered times."""
        table, rows = self.table, len(self.table.lines)
        if math.prod(self.grid) > max(_SMALL_GRID, _CELLS_PER_ROW * rows) or (
            len(self.shape) > _MOST_AXES
        ):
            sides = " × ".join(
                f"{side:,} {name!r}"
                for axis in self.axes[:9]
                for side, name in zip(axis.sides, axis.names, strict=True)
            )
            raise Refusal(
                f"{table.path} has {rows:,} rows for a grid of {sides}, past the limit of "
                f"{_CELLS_PER_ROW:,} cells a row and {_MOST_AXES} axes; "
                f"{uneven}name the label columns with `index`, or round their labels"
            )
        require_room(table.path, self.shape, float)
        repeated = pd.Index(self.cells).duplicated()
        for axis in self.axes:
            repeated = repeated & np.logical_not(axis.may_repeat)
        for row in np.flatnonzero(repeated)[:1]:
            where = ", ".join(
                f"{table.names[number]} = {texts[axis.places[row]]!r}"
                for axis in self.axes
                for number, texts in axis.spellings.items()
            )
            first = table.line(int(np.argmax(self.cells == self.cells[row])))
            raise Refusal(
                f"{table.path}, {table.line(row)}: {where} is a duplicate of {first}; {uneven}"
                "remove or combine such rows, or name the columns that tell them apart with "
                "`index` and the value columns with `variable`"
            )


def long_layout(
    shape: tuple[int, ...], axes: Sequence[str], labels: Mapping[int, Any], variable: str | None
) -> Layout:
    """Return that of a table with a row for each entry, and a column for each axis."""
    index, value = list(axes[: len(shape)]), variable or "value"
    if len({*index} - {""}) != len(shape):
        index = [f"axis_{number}" for number in range(len(shape))]
    while value in index or not any(map(str.isalpha, value)):
        value += "_value"
    spellings = [_spellings(labels.get(axis, ()), side) for axis, side in enumerate(shape)]
    return without_rows([*index, value], dict(enumerate(spellings)), [len(index)])


def without_rows(
    names: list[str], spellings: dict[int, list[str]], values: list[int], **table: Any
) -> Layout:
    """A layout in which every row is yet to be made. `spellings` are of the label columns."""
    none = np.empty(0, np.intp)
    axes = [
        Axis(
            names=(names[n],), labels=(texts,), places=none, spellings={n: np.array(texts, object)}
        )
        for n, texts in spellings.items()
    ]
    columns = [Column([], name) for name in names]
    return Layout(
        table=Table(**{"path": Path(), **table}, columns=columns, lines=none),
        axes=axes,
        values=values,
        readings=np.empty((0, len(values))),
    )


def _spellings(labels: Sequence[Any], side: int) -> list[str]:
    """Positions stand in for labels that do not tell the slices apart."""
    texts = [
        str(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else label)
        for label in labels
    ]
    texts = [text.replace("\r", "\n").strip() for text in texts]
    return texts if len({*texts} - {""}) == side else list(map(str, range(side)))
