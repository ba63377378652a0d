"""A table as columns of cells, and what a column looks like before its role is known."""

import math
import re
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from pandas.api.types import infer_dtype

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.spelling import is_missing, is_value, spelled
from pasd.io.table.numbers import evident_decimal, to_number

MOST_COLUMNS = 1_000_000
SAMPLE = 2000  # cells enough to judge a column by
_STORED_NUMBERS = ("floating", "integer", "mixed-integer-float", "decimal", "boolean")
_ODD_SPACE = re.compile("[\xa0\u2007\u2009\u202f]")  # labels that differ only by these are one
_QUANTITY = re.compile(
    r"[-+]?[$€£¥<>] ?\d[\d.,]*|[-+]?\d[\d.,]* ?[%°€]\w?|[-+]?\d+[.,]\d+ ?[^\d.,]+"
)


class Column:
    """`cells` are texts, or whatever a workbook or a data frame holds.

    `marks` are the user's own texts for a missing value.
    """

    marks: frozenset[str] = frozenset()

    def __init__(self, cells: Any, name: str = "", marks: frozenset[str] = marks) -> None:
        self._given, self.name, self.marks = cells, name, marks

    @cached_property
    def cells(self) -> Any:
        """As a pandas Series, which takes too long to make for each column of a wide table."""
        if isinstance(given := self.raw, pd.Series):
            return given.reset_index(drop=True)
        return pd.Series(given, dtype=getattr(given, "dtype", object))

    @property
    def raw(self) -> Any:
        """The cells as they were given."""
        return self._given if "_given" in vars(self) else self.cells  # an older pickle has none

    @cached_property
    def _factors(self) -> tuple[Array, Any]:
        try:
            codes, distinct = self.cells.factorize(use_na_sentinel=False)
        except (TypeError, NotImplementedError):  # lists, say
            codes, distinct = self.cells.map(str).factorize(use_na_sentinel=False)
        if infer_dtype(distinct) == "string" and _ODD_SPACE.search("".join(distinct.dropna())):
            plain = distinct.str.replace(_ODD_SPACE.pattern, " ", regex=True)
            merged, distinct = distinct.where(~plain.duplicated(False), plain).factorize()
            codes = merged[codes]
        return codes, distinct

    @property
    def codes(self) -> Array:
        """The place of each row's cell among the `distinct` ones."""
        return self._factors[0]

    @property
    def distinct(self) -> Any:
        return self._factors[1]

    @property
    def size(self) -> int:
        return len(self.distinct)

    @cached_property
    def texts(self) -> list[str]:
        """Of the `distinct` cells."""
        return _texts(self.distinct)

    @cached_property
    def sample(self) -> list[str]:
        """The first few distinct texts that are not missing."""
        texts = _texts(self.distinct[:SAMPLE]) if self.stores_numbers else self.texts[:SAMPLE]
        return [text for text in texts if not (is_missing(text) or text in self.marks)]

    @cached_property
    def stores_numbers(self) -> bool:
        return infer_dtype(self.raw) in _STORED_NUMBERS

    @cached_property
    def numbers(self) -> Array:
        """Those of the `sample`, in the order of the file."""
        decimal = evident_decimal(self.sample) or "."
        numbers = np.array([to_number(text, decimal) for text in self.sample], float)
        return np.asarray(numbers[np.isfinite(numbers)])

    @cached_property
    def numeric(self) -> bool:
        """Mostly so, or meant so: the odd word or unit is then named as a culprit."""
        meant = sum(is_value(text) or bool(_QUANTITY.fullmatch(text)) for text in self.sample)
        return self.stores_numbers or 2 * meant >= len(self.sample)

    @property
    def fractional(self) -> bool:
        return self.numeric and bool((self.numbers % 1).any())

    @property
    def has_blanks(self) -> bool:
        return bool(self.distinct.isna().any() or (self.distinct.astype(object) == "").any())

    def is_called(self, words: str) -> bool:
        """Whether the name has one of these words, which are a regular expression."""
        spaced = re.sub(r"(?<=[a-z])(?=[A-Z])", " ", self.name)
        return bool(re.search(rf"(?<![^\W\d_])({words})(?![^\W\d_])", spaced, re.IGNORECASE))


@dataclass(frozen=True, kw_only=True, eq=False)
class Table:
    """`titles` are the rows above the header, `units` those under it, and `notes` those at the end.

    `style` is a record of the module that loaded it, for writing another like it. A text file's
    `verbatim` has its own text of each row of the `heading`, and then of the notes.
    """

    path: Path
    columns: list[Column]
    lines: Array
    style: object = None
    has_header: bool = True
    titles: list[list[Any]] = field(default_factory=list)
    units: list[list[Any]] = field(default_factory=list)
    facts: dict[str, str] = field(default_factory=dict)
    notes: Sequence[list[Any]] = ()
    verbatim: Sequence[str | None] = ()

    @property
    def names(self) -> list[str]:
        return [column.name for column in self.columns]

    @property
    def heading(self) -> list[list[Any]]:
        return [*self.titles, *[self.names] * self.has_header, *self.units]

    @property
    def is_text(self) -> bool:
        return "separator" in self.facts

    def line(self, row: int) -> str:
        return f"{'line' if self.is_text else 'row'} {self.lines[row]}"

    def refusal(self, column: Column, text: str, problem: str = "") -> Refusal:
        """Blame the first cell of the column that holds this text, or that is empty."""
        row = int(np.argmax(column.codes == column.texts.index(text)))
        if not text:
            problem = f"is no label for {column.name!r}; fill that cell or remove the row"
        return Refusal(f"{self.path}, {self.line(row)}: {text[:60]!r} {problem}")


def joined(columns: list[Column]) -> Column:
    """Return the columns end to end, so that many cost no more than one."""
    cells = [np.asarray(column.raw, object) for column in columns]
    return Column(np.concatenate(cells) if cells else [], "", *(c.marks for c in columns[:1]))


def require_columns(path: Path, count: int) -> None:
    if count > MOST_COLUMNS:
        raise Refusal(
            f"{path} has {count:,} columns, past the limit of {MOST_COLUMNS:,}; save it as .npy"
        )


def _texts(cells: Any) -> list[str]:
    if infer_dtype(cells) == "datetime":
        cells = cells.infer_objects()
    texts = cells.astype(str) if isinstance(cells, pd.DatetimeIndex) else cells
    return ["" if gap else spelled(x) for x, gap in zip(texts.tolist(), cells.isna(), strict=True)]


def combined(codes: Iterable[Array], rows: int) -> Array:
    """A number from 0 for each combination of codes."""
    joint = np.zeros(rows, np.intp)
    for one in codes:
        joint = pd.factorize(joint * (one.max() + 1) + one)[0]
    return joint


def count_combinations(columns: Sequence[Column]) -> int:
    rows = len(columns[0].cells) if columns else 1
    return int(combined((column.codes for column in columns), rows).max()) + 1


def count_cells(columns: Iterable[Column]) -> int:
    return math.prod(column.size for column in columns)


def is_grid(columns: list[Column], least_rows: int) -> bool:
    """Whether these are labels whose combinations occur once each, and most of them do."""
    if sum(column.size > 1 for column in columns) < 2:
        return False
    rows = len(columns[0].cells)
    dense = count_cells(columns) < 2 * rows
    return rows >= least_rows and dense and count_combinations(columns) == rows


def is_monotonic(numbers: Array) -> bool:
    return bool(abs(np.sign(np.diff(numbers)).sum()) == numbers.size - 1)


def is_regular(numbers: Array) -> bool:
    """Whether most steps are the smallest step."""
    steps = np.abs(np.diff(numbers))
    return steps.size == 0 or bool(np.isclose(steps, steps.min(), rtol=0.01).mean() > 0.6)
