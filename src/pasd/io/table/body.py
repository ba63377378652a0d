"""Where the table lies among a file's rows: its body, and the row that may name its columns.

The usual row gives a shape, and a type for each column. The body is the longest run of rows that
have both. An odd row inside it stays in it, to be refused by its line, and not to cut it short.
"""

import re
from collections import Counter
from collections.abc import Collection
from enum import Enum
from itertools import pairwise
from pathlib import Path
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal, Request
from pasd.io.spelling import NUMBER, is_missing, is_value
from pasd.io.table.dates import is_date
from pasd.io.table.times import TIME_WORDS

_SAMPLE, _TYPED = 200, 40  # the rows and the columns that show the usual types
_MOST_HEADS = 5  # rows of names and units
_FEW_ROWS, _RIVAL = 3, 1 / 4  # another table is a rival if it has more rows, and this share
_COMMENT = re.compile(r"#(\s|$)")
_RULE = re.compile(r"[-=_]{3,}")
_TOTAL = re.compile(r"(grand )?totals?:?|(sum|summe|gesamt|totaal|totale|合计|合計|итого):?", re.I)
_DATE_START = re.compile(
    r"(\d{4}|\d+\D\d)(?!.*[^\W\d_]{3})"
)  # it starts as one does, and has no word


class Rows(NamedTuple):
    """The stripped texts of all cells end to end, and each row's start, length and line."""

    texts: Array
    starts: Array
    widths: Array
    lines: Array

    @classmethod
    def of(cls, texts: Array, widths: Array, lines: Array) -> Self:
        return cls(texts, np.cumsum(widths) - widths, widths, lines)

    def cells(self, row: int) -> list[str]:
        return list(self.texts[self.starts[row] : self.starts[row] + self.widths[row]])

    def quoted(self, row: int) -> str:
        return f"line {self.lines[row]}: {' | '.join(self.cells(row))[:80]!r}"


class Body(NamedTuple):
    """The numbers of its `rows`, and of the `header` row with its `names`, if there is one."""

    rows: Array
    width: int
    header: int | None = None
    names: list[str] | None = None


class _Type(Enum):
    MISSING, NUMBER, DATE, WORD = range(4)


def find_body(path: Path, rows: Rows, request: Request) -> Body:
    """Return the longest table in the rows, or the one under the request's `header`."""
    finder = _Finder(rows, request)
    if not finder.extents.any():
        raise Refusal(f"{path} is empty; export the table again")
    tables = finder.tables()
    first, last = tables[0] if request.header else max(tables, key=finder.count)
    for rival in [] if request.header else finder.rivals(tables, (first, last)):
        lines = sorted(rows.lines[max(start - 1, 0)] for start in (first, rival[0]))
        raise Refusal(
            f"{path} seems to hold one table from line {lines[0]} and another from line "
            f"{lines[1]}; give the line of the column names as `header`, or split the file"
        )
    header = None if request.header is False else finder.header(first)
    header = finder.given if request.header else header
    names = None if header is None else finder.names(header)
    if names and len(names) == finder.width - 1 and finder.has_row_names(first):
        names = ["", *names]  # R gives those no cell in the header
    while header is not None and first - 1 > header and finder.is_labelled_data(first - 1):
        first -= 1
    body = finder.data_rows(first, last)

    top, extents, widths = first if header is None else header, finder.extents, rows.widths
    named = len(np.trim_zeros(np.array(names or rows.cells(top)) != "", "b"))
    width = max(named, min(len(names or rows.cells(top)), extents[body].max()))
    for row in body[(widths[body] < width) | (extents[body] > width)][:1]:
        cut = "the file may be truncated, so " * bool(row == last and widths[row] < width)
        raise Refusal(
            f"{path}, {rows.quoted(row)} has {widths[row]} cells and line {rows.lines[top]} has "
            f"{width}; {cut}correct or remove that line, or give the `separator` or the `header`"
        )
    return Body(body, width, header, names and names[:width])


class _Finder:
    """`extents` are the rows' lengths without the empty cells that end them.

    `full` marks the rows of the usual shape, and `data` those of the usual types. `runs` has the
    first and last row of each stretch of `data`.
    """

    def __init__(self, rows: Rows, request: Request) -> None:
        self.rows, self.marks = rows, request.missing_texts
        filled = np.flatnonzero(rows.texts != "")
        owners = np.searchsorted(rows.starts, filled, "right") - 1
        self.extents = np.zeros(len(rows.starts), int)
        self.extents[owners] = filled - rows.starts[owners] + 1
        self.given = int(np.searchsorted(rows.lines, request.header)) if request.header else -1
        below = np.flatnonzero(self.extents)
        below = below[below > self.given]
        if request.header and not below.size:
            raise Refusal(f"there is no row under line {request.header}; check the `header`")
        some = below[: _FEW_ROWS * 3] if request.header else below[:: len(below) // _SAMPLE + 1]
        self.width, self.extent, self.numbers, self.dates = self._usual_row(some)
        self.full = (rows.widths >= self.extent) & (self.extents <= self.width)

        self.data = np.zeros(len(self.full), bool)
        self.data[below] = self._are_plain(below)
        for row in below[~self.data[below]].tolist():
            self.data[row] = self._is_data(row)
        if not (self.data & self.full).any():  # the later steps say what is wrong with it
            rest = [row for row in below.tolist() if not self._is_comment(row)] or below
            self.data[rest] = self.full[rest] = True
        edges = np.flatnonzero(np.diff(self.data, prepend=False, append=False)).reshape(-1, 2)
        self.runs = [(int(start), int(stop) - 1) for start, stop in edges]

    def tables(self) -> list[tuple[int, int]]:
        """Return the first and last row of each run of data, joined where no header parts them."""
        runs = [run for run in self.runs if self.count(run)]
        while len(runs) > 1 and self._is_summary(runs[-1]):
            runs.pop()
        seen = {tuple(self.rows.cells(row)) for row in range(runs[0][0])}
        tables = runs[:1]
        for (_, end), (start, last) in pairwise(runs):
            if self._starts_a_table(range(end + 1, start), seen):
                seen = {tuple(self.rows.cells(row)) for row in range(end + 1, start)}
                tables.append((start, last))
            else:
                tables[-1] = tables[-1][0], last
        return [self._trimmed(table, is_last=table == tables[-1]) for table in tables]

    def count(self, run: tuple[int, int]) -> int:
        """Count the rows of the usual shape and types from one row to another."""
        return int(np.sum(self.data[run[0] : run[1] + 1] & self.full[run[0] : run[1] + 1]))

    def rivals(self, tables: list[tuple[int, int]], best: tuple[int, int]) -> list[tuple[int, int]]:
        """Return the other tables that are too long to be passed over in silence."""
        least = max(_FEW_ROWS, _RIVAL * self.count(best))
        others = [run for run in tables if self.count(run) > (_FEW_ROWS if self.dates else least)]
        others += [run for run in self.runs if self.dates and run[1] - run[0] >= least]
        return [(start, end) for start, end in others if end < best[0] or start > best[1]]

    def header(self, first: int) -> int | None:
        """Return the row that names a body's columns, among the titles and the units above it."""
        block: list[int] = []
        for row in range(first - 1, -1, -1):
            ends = self.data[row] and self.full[row] if self.extents[row] else bool(block)
            if ends or len(block) == _MOST_HEADS:
                break
            block += [row] * bool(
                self._may_name(row) if self._is_comment(row) else self.extents[row]
            )
        lacks_one = block and self.extents[block[0]] == self.rows.widths[block[0]] == self.width - 1
        if lacks_one and self.has_row_names(first):
            return block[0]
        heads = list(filter(self._may_name, block[::-1]))
        # A row of numbers above the nearest is the end of a table of metadata.
        ends_at = [r for r in heads[:-1] if self._has_numbers(r) and not self._names_time(r)]
        heads = [row for row in heads if row > max(ends_at, default=-1)]
        heads = [row for row in heads if not self._has_only_labels(row)] or heads
        return max(heads, key=self._likeness_to_names, default=None)

    def names(self, row: int) -> list[str]:
        """Return a row's cells without the mark of a comment, behind which NumPy puts a header."""
        first, *rest = self.rows.cells(row) or [""]
        if first == "#" and len(rest) >= self.width:
            return rest
        return [first.removeprefix("# ").strip(), *rest]

    def is_labelled_data(self, row: int) -> bool:
        """Return whether a row under the header has a label, and numbers or nothing for values."""
        types = self._types(row)
        numbers = sum(types.get(column) is _Type.NUMBER for column in self.numbers)
        has_values = types.get(0) is _Type.WORD and 2 * numbers > len(self.numbers)
        return bool(self.full[row] and has_values) or self._has_only_labels(row)

    def _has_only_labels(self, row: int) -> bool:
        """Return whether the row could be one of the body, in which every value is missing."""
        types = self._types(row)
        empty = types.get(0) is _Type.WORD and all(
            types.get(column) is _Type.MISSING for column in self.numbers
        )
        return bool(self.extents[row] and self.full[row] and empty and not self.dates) and not (
            self._is_comment(row) or self._is_rule(row)
        )

    def has_row_names(self, first: int) -> bool:
        """Return whether the rows start with their numbers, or with names that all differ."""
        names = self.rows.texts[self.rows.starts[first:][self.data[first:]]]
        cells = self.rows.cells(first)
        numbered = all(text == str(number) for number, text in enumerate(names, 1))
        named = not any(map(is_value, names)) and len({*names}) == len(names)
        return self.width > 2 and (
            numbered or (named and all(map(is_value, cells[1:])) and "" not in cells)
        )

    def data_rows(self, first: int, last: int) -> Array:
        """Return these rows but the empty ones, comments, and the headings of joined files."""
        above = {tuple(self.rows.cells(row)) for row in range(first)}
        kept = self.extents[first : last + 1] > 0
        for row in (first + np.flatnonzero(kept & ~self.data[first : last + 1])).tolist():
            kept[row - first] = not (self._is_comment(row) or tuple(self.rows.cells(row)) in above)
        return first + np.flatnonzero(kept)

    def _usual_row(self, some: Array) -> tuple[int, int, list[int], list[int]]:
        """Return its length and its extent, and its columns of numbers and of dates.

        Each row has a vote for each number or date that it holds, so that prose has none.
        """
        typed = {row: self._types(row) for row in some.tolist() if not self._is_comment(row)}
        widths, extents, types = Counter[int](), Counter[int](), Counter[tuple[int, _Type]]()
        votes = {r: sum(t in (_Type.NUMBER, _Type.DATE) for t in typed[r].values()) for r in typed}
        for row, count in votes.items():
            widths[int(self.rows.widths[row])] += count
        width = max(widths, key=lambda width: (widths[width], width), default=0)
        for row in (row for row in votes if self.rows.widths[row] == width):
            extents[int(self.extents[row])] += votes[row]
            types.update(dict.fromkeys(typed[row].items(), votes[row]))
        kinds = _Type.WORD, _Type.DATE, _Type.NUMBER
        columns = sorted({n for n, kind in +types if kind is not _Type.MISSING})
        usual = {n: max(kinds, key=lambda kind: types[n, kind]) for n in columns}
        numbers, dates = ([n for n in usual if usual[n] is kind] for kind in kinds[:0:-1])
        return width, max(extents, key=lambda n: (extents[n], n), default=0), numbers, dates

    def _types(self, row: int) -> dict[int, _Type]:
        """Return the types of a row's first cells and of its last, by column."""
        start, width = self.rows.starts[row], self.rows.widths[row]
        columns = [*range(min(width, _TYPED)), *range(max(width - 1, _TYPED), width)]
        return {n: _type_of(self.rows.texts[start + n], self.marks) for n in columns}

    def _are_plain(self, rows: Array) -> Array:
        """Return which rows are data at a glance, so that few need a closer look."""
        if not (probes := self.dates or self.numbers):
            return np.zeros(len(rows), bool)
        plain = self.full[rows] & (self.rows.widths[rows] > probes[0])
        fits = _DATE_START.match if self.dates else NUMBER.fullmatch
        texts = self.rows.texts[self.rows.starts[rows[plain]] + probes[0]]
        plain[plain] = [bool(fits(text)) for text in texts.tolist()]
        return np.asarray(plain)

    def _is_data(self, row: int) -> bool:
        """Return whether it has a date where others do, or else numbers where they do."""
        if self._is_comment(row) or self._is_rule(row):
            return False
        if self.dates and (date := "".join(self.rows.cells(row)[self.dates[0] :][:1])):
            if is_date(date) or _DATE_START.match(date):
                return True
            # It may still be a date in an unknown spelling, or not be the row's label.
            if not (self.full[row] and (self.dates[0] or re.search(r"\d", date))):
                return False
        types = self._types(row)
        found = Counter(types.get(column) for column in self.numbers)
        numbers, words = found[_Type.NUMBER], found[_Type.WORD] + found[_Type.DATE]
        if self.dates or not self.full[row]:
            return numbers > words
        return numbers >= max(words, 1) or (
            0 in self.numbers and {*types.values()} == {_Type.MISSING}
        )

    def _starts_a_table(self, gap: range, seen: Collection[tuple[str, ...]]) -> bool:
        """Return whether these rows, between two runs, hold a new header, and not a damaged row."""
        apart = not self.full[gap].all() or not self.extents[gap].all()
        for row in (row for row in gap if self._may_name(row)):
            cells, types = self.rows.cells(row), self._types(row)
            words = sum(types.get(n) is _Type.WORD for n in self.numbers + self.dates)
            names = [cell for cell in cells if cell]
            if tuple(cells) not in seen and len({*names}) == len(names) and words + apart > 1:
                return True
        return False

    def _is_summary(self, run: tuple[int, int]) -> bool:
        """Return whether a few rows stand apart, with words where the body has numeric labels."""
        labels = (_type_of(text, self.marks) for text in self._column(0, run[0], run[1] + 1))
        is_apart = not (self.extents[run[0] - 1] and self.full[run[0] - 1])
        is_short = run[1] - run[0] < 3 * _FEW_ROWS and 0 in self.numbers
        return is_apart and is_short and all(label is _Type.WORD for label in labels)

    def _trimmed(self, table: tuple[int, int], is_last: bool) -> tuple[int, int]:
        """Leave out a count above the rows and a total below; take in last rows with no values.

        A last row that has labels like the others', and a word for a value, stays to be refused.
        """
        first, last = table
        while self.rows.widths[first] == 1 and not self.full[first]:
            first += 1
        while is_last and last + 1 < len(self.full) and self._continues(last + 1, first):
            last += 1
        place, word = next((n, text) for n, text in enumerate(self.rows.cells(last)) if text)
        if last > first and _TOTAL.fullmatch(word) and word not in self._column(place, first, last):
            last -= 1
        return first, last

    def _continues(self, row: int, first: int) -> bool:
        """Return whether a row just under an undated body belongs to it."""
        if not self.extents[row] or self.dates or self._is_comment(row):
            return False
        if self._has_only_labels(row) or self.data[row] or self._is_complete(row):
            return True
        return self.rows.cells(row)[0] in self._column(0, first, row)

    def _is_complete(self, row: int) -> bool:
        """Return whether it has the usual cells, and is not the heading of a joined file."""
        cells = self.rows.cells(row)
        repeats = any(self.rows.cells(n) == cells for n in range(min(row, _SAMPLE)))
        return bool(self.full[row] and self.extents[row] >= self.extent > 1 and not repeats)

    def _column(self, column: int, start: int, stop: int) -> Array:
        rows = start + np.flatnonzero(self.rows.widths[start:stop] > column)
        return np.asarray(self.rows.texts[self.rows.starts[rows] + column])

    def _may_name(self, row: int) -> bool:
        """Return whether a row has enough cells, and not too many, to be the header."""
        filled = np.flatnonzero(np.array(self.names(row)) != "")
        least = 1 if self.extent <= 2 and not self._is_comment(row) else 2
        enough = filled.size >= least and not self._is_rule(row)
        return bool(enough and self.extent <= filled[-1] + 1 <= self.width)

    def _likeness_to_names(self, row: int) -> tuple[int, bool, bool]:
        """Return a key that ranks names, which all differ and may name the time, above units."""
        return len({*self.names(row)} - {""}), self._names_time(row), not self._is_comment(row)

    def _names_time(self, row: int) -> bool:
        words = re.findall(
            r"[^\W\d_]+", " ".join(self.names(row)[min(self.dates, default=0) :][:1])
        )
        return any(re.fullmatch(TIME_WORDS, word, re.IGNORECASE) for word in words)

    def _has_numbers(self, row: int) -> bool:
        return _Type.NUMBER in self._types(row).values() and bool(self.rows.cells(row)[0])

    def _is_comment(self, row: int) -> bool:
        return bool(self.extents[row] and _COMMENT.match(self.rows.texts[self.rows.starts[row]]))

    def _is_rule(self, row: int) -> bool:
        return all(_RULE.fullmatch(cell) for cell in self.rows.cells(row) if cell)


def _type_of(text: str, marks: Collection[str]) -> _Type:
    if is_missing(text) or text in marks:
        return _Type.MISSING
    return _Type.NUMBER if is_value(text) else _Type.DATE if is_date(text) else _Type.WORD
