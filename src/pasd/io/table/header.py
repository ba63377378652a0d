"""The table in a file's rows, and whether its first row names the columns."""

from pathlib import Path
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal, Request
from pasd.io.spelling import is_missing, is_value
from pasd.io.table.body import Rows, find_body
from pasd.io.table.column import SAMPLE, Column, Table, is_grid, is_monotonic, is_regular
from pasd.io.table.dates import is_date
from pasd.io.table.numbers import evident_decimal, to_number

_CHANCE = 1e-3
_FEWEST_ROWS, _MOST_COLUMNS = 8, 50  # by which to judge a row of numbers


def headed(
    path: Path, rows: Rows, cells: Array, request: Request, style: object, **facts: str
) -> Table:
    """Return the table in these rows. `cells` are what it holds, one for each of their texts."""
    body, width, header, names = find_body(path, rows, request)
    top = body[0] if header is None else header
    places = rows.starts[body, None] + np.arange(width)
    texts = np.vstack([np.array(names or [], object).reshape(-1, width), rows.texts[places]])
    margin = 0 if all(map(is_value, texts[0])) else int((texts != "").any(axis=0).argmax())
    texts, places = texts[:, margin:], places[:, margin:]
    filled = np.unique(np.repeat(np.arange(len(rows.lines)), rows.widths)[rows.texts != ""])

    has_units = bool(np.any((filled > top) & (filled < body[0])))
    has_header = _is_header(path, rows.lines[top], texts, request, has_units)
    if has_header and header is None:
        kept = np.flatnonzero((texts != texts[0]).any(axis=1))  # joined files repeat it
        body, places = body[kept], places[kept]
    if not body.size:
        raise _nothing_under(path, texts[0], "no rows")

    def whole(start: int, stop: int) -> list[list[Any]]:
        return [list(cells[rows.starts[n] :][: rows.widths[n]]) for n in range(start, stop)]

    columns = zip(cells[places.T], texts[0], strict=True)
    first = top if has_header else body[0]
    facts["header"] = f"line {rows.lines[top]}" if has_header else ""
    facts["lines left out"] = _in_ranges(rows.lines[np.setdiff1d(filled, [first, *body])])
    return Table(
        path=path,
        columns=[Column(own, name * has_header, request.missing_texts) for own, name in columns],
        lines=rows.lines[body],
        style=style,
        has_header=has_header,
        titles=whole(0, first),
        units=[row[margin:] for row in whole(first + has_header, body[0])],
        notes=whole(body[-1] + 1, filled[-1] + 1),
        facts={name: text for name, text in facts.items() if text},
    )


def _is_header(path: Path, line: int, texts: Array, request: Request, has_units: bool) -> bool:
    """Return whether the first row of the texts names the columns, as the request may say."""
    if request.header is False:
        return False
    if request.missing_texts:
        texts = np.where(np.isin(texts, [*request.missing_texts]), "NaN", texts)
    named = request.header or request.variable or request.columns or request.index or has_units
    if not (named or _looks_like_names(texts, f"{path}, line {line}")):
        return False
    if texts.shape[1] == 1 and request.separator is None and not is_value(texts[-1, 0]):
        raise _nothing_under(path, texts[0], "one column")
    return True


def _nothing_under(path: Path, names: Array, what: str) -> Refusal:
    return Refusal(
        f"{path} has {what} under the header {' | '.join(names)[:80]!r}; "
        "export it again, or give its `separator`"
    )


def _in_ranges(lines: Array) -> str:
    runs = np.split(lines, np.flatnonzero(np.diff(lines) > 1) + 1) if lines.size else []
    texts = [f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs[:10]]
    return ", ".join(texts + ["…"] * (len(runs) > 10))


def _looks_like_names(texts: Array, where: str) -> bool:
    first, below = texts[0], texts[1:]
    words = [text for text in first if not is_value(text)]
    if not is_date(first[0]) and _are_numeric_names(first, below[:SAMPLE]):
        return True
    if len(words) == 1 and _looks_like_data(first, below):
        raise Refusal(
            f"{where}: {words[0][:60]!r} is not a number, in a grid with no header; correct or "
            "empty it or, if that line names the columns, give its number as `header`"
        )
    if not is_value(first[-1]):
        return True
    if all(map(is_value, first[1:])):
        # Columns may be named by numbers: years, wavelengths, or the 0, 1, 2 of a data frame.
        names = Column(first[1:]).numbers
        ordered = names.size == first.size - 1 > 1 and is_monotonic(names)
        over_labels = below.size and not any(map(is_value, below[:9, 0]))
        if not is_value(first[0]):
            over_numbers = all(is_value(text) or is_date(text) for text in below[:9, 0])
            regular = ordered and is_regular(names) and (names.size > 2 or names[0] > 1800)
            if not is_date(first[0]) and (over_numbers or regular):
                return True
        elif not first[0] and (
            over_labels or (ordered and "" not in below[:, 0] and is_regular(names))
        ):
            return True
        elif first.size > 1 and list(first) == list(map(str, range(first.size))):
            return Column(below[:SAMPLE].ravel()).fractional
        elif not is_grid([Column(column) for column in texts.T[:-1][:9]], least_rows=8):
            return False
    elif first[-1] and is_missing(first[-1]) and not set(first) & set(below[:, :-1].flat):
        return True  # a column that is called "NA" or "missing"
    elif first[-1] and all(map(is_value, below[:9, -1])) and _words_over_values(first, below):
        return True
    raise Refusal(
        f"{where}: {' | '.join(first)[:80]!r} looks like a row of a table with labels but no "
        "header; add a line of column names or, if this is one, give its number as `header`"
    )


def _words_over_values(first: Array, below: Array) -> bool:
    """Whether some column of numbers or dates starts with a word."""

    def is_word(text: str) -> bool:
        return not is_value(text) and not is_date(text)

    columns = zip(first, below[:9].T, strict=True)
    return any(is_word(top) and not any(map(is_word, under)) for top, under in columns)


def _looks_like_data(first: Array, below: Array) -> bool:
    """Numbers that name columns are in order, and follow a word; these stand above numbers."""
    numbers = Column(first).numbers
    if not numbers.size or not all(map(is_value, below[:9].flat)):
        return False
    if is_value(first[0]):
        return not is_regular(numbers) or numbers.size < 3
    return not (first[0][0].isalpha() and is_monotonic(numbers))


def _are_numeric_names(first: Array, below: Array) -> bool:
    """Whether these distinct numbers, such as sensors' codes, are no readings of their columns."""
    start = int(not first[0] or not is_value(first[0]))
    texts = np.vstack([first, below])[:, start : start + _MOST_COLUMNS]
    if (
        len(below) < _FEWEST_ROWS
        or len(set(first)) < len(first)
        or not all(map(is_value, texts[0]))
    ):
        return False
    decimal = evident_decimal(texts.flat) or "."
    numbers = np.array([to_number(text, decimal) for text in texts.flat], float)
    names, readings = np.split(numbers.reshape(texts.shape), [1])
    known = np.isfinite(readings).any(axis=0)
    if known.sum() < 2 or not np.isfinite(names).all():
        return False
    ordered = names.size > 2 and is_monotonic(names[0])
    names, readings = names[0, known], np.ma.masked_invalid(readings[:, known])
    low, high = readings.min(axis=0), readings.max(axis=0)
    apart = bool(np.all((names < 2 * low - high) | (names > 2 * high - low)))
    if not all(text.isdecimal() for text in texts[0]):
        return apart and ordered and is_regular(names)
    # A series may start from round numbers, but then it goes on from them.
    goes_on = np.ma.median(abs(readings[0] - names) - (high - low) / 10) <= 0
    if np.prod((readings % 1 == 0).mean(axis=0)) < _CHANCE and not goes_on:
        return True
    if len(names) > 3 - apart and (np.diff(names) == 1).all():
        return not any(is_monotonic(row) and is_regular(row) for row in readings[:2].filled(0))
    return apart and (ordered or len(set(map(len, texts[0]))) == 1) and bool(np.all(names > high))
