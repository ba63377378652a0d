"""The value columns as numbers."""

from functools import partial

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.spelling import AMBIGUOUS, NUMBER, is_missing
from pasd.io.table.column import Column, Table, joined
from pasd.io.table.numbers import evident_decimal, to_number


def find_decimal(table: Table, values: list[Column], given: str | None) -> str:
    if given is not None:
        if given not in (".", ","):
            raise Refusal(f"`decimal` must be '.' or ',', not {given!r}")
        return given
    written = [column for column in values if not column.stores_numbers]
    cells = (str(cell) for column in written for cell in column.raw if cell not in column.marks)
    if evident := evident_decimal(cells):
        return evident
    texts = joined(written).texts
    if not (doubtful := next(filter(AMBIGUOUS.fullmatch, texts), None)):
        return "."
    # Three decimals are ordinary, unless semicolons or whole numbers beside them suggest otherwise.
    separator = table.facts.get("separator", ",")
    counts = any(text.lstrip("-").isdigit() for text in texts)
    if "," in doubtful or separator == ";" or (counts and separator != ","):
        mark, other = ",." if "," in doubtful else ".,"
        raise table.refusal(
            next(column for column in written if doubtful in column.texts),
            doubtful,
            f"may have a decimal or a thousands mark; give `decimal` as {mark!r} for "
            f"{to_number(doubtful, mark)} or {other!r} for {doubtful.replace(mark, '')}",
        )
    return "."


def readings_of(table: Table, values: list[Column], decimal: str, missing: list[float]) -> Array:
    """Return a column of numbers for each. A gap is NaN; anything else is refused by its line."""
    readings = np.empty((len(table.lines), len(values)))
    written = [k for k, column in enumerate(values) if not column.stores_numbers]
    for k in set(range(len(values))).difference(written):
        cells = values[k].raw
        is_plain = isinstance(cells, np.ndarray) and cells.dtype != object
        readings[:, k] = cells if is_plain else values[k].cells.to_numpy(float, na_value=np.nan)
    if written:
        cells = joined([values[k] for k in written])
        numbers = map(partial(_number, decimal, cells.marks), cells.distinct.tolist(), cells.texts)
        found = list(numbers)
        if None in found:
            text = cells.texts[found.index(None)]
            column = next(values[k] for k in written if text in values[k].texts)
            raise table.refusal(column, text, _why_no_number(column, text, decimal))
        readings[:, written] = np.array(found, float)[cells.codes].reshape(len(written), -1).T
    with np.errstate(over="ignore"):
        single = np.array(missing, np.float32)  # as a Parquet file may hold -9999.9
    readings[np.isin(readings, [*missing, *single.tolist()])] = np.nan
    return readings


def _number(decimal: str, marks: frozenset[str], cell: object, text: str) -> float | None:
    if isinstance(cell, float) or text in marks:
        return cell if isinstance(cell, float) else np.nan
    number = to_number(text, decimal)
    return np.nan if number is None and is_missing(text) else number


def _why_no_number(column: Column, text: str, decimal: str) -> str:
    if NUMBER.fullmatch(text):
        return f"is not a number with the mark {decimal!r}; correct it, or give `decimal`"
    within = f", in the column {column.name!r}" if column.name else ""
    return (
        f"is not a number{within}; correct it, give it as `missing`, "
        "or name the value columns with `variable`"
    )
