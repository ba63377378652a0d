"""An index column as an axis: its labels in order, and the place of each row along it."""

import re
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.table.cells import Cells
from pasd.io.table.dates import to_dates
from pasd.io.table.numbers import evident_decimal, to_number
from pasd.io.table.spelling import NUMBER, from_text

_CODE = re.compile(r"[-+]?0\d|\+")  # 007 and +44 are names
_MONTHS = "january february march april may june july august september october november december"
_DAYS = "monday tuesday wednesday thursday friday saturday sunday"
_CALENDARS = [
    {form: place for place, name in enumerate(names.split()) for form in (name, name[:3])}
    for names in (_MONTHS, _DAYS)
]
_TWELVE_HOUR = re.compile(r"(\d\d?)((?::\d\d)*) ?([ap]m)", re.IGNORECASE)


class Axis(NamedTuple):
    """`spellings` are the labels as the file has them."""

    labels: list[Any]
    spellings: list[str]
    places: Array


def to_axis(column: Cells, name: str, decimal: str, date_format: str | None) -> Axis:
    codes, distinct = pd.factorize(column.texts[:, 0])
    texts = [from_text(text) for text in distinct]
    if "" in texts:
        raise column.refusal("", f"is no label for {name!r}; fill that cell or remove the row")
    labels = to_dates(texts, column, date_format) or _to_numbers(texts, decimal)
    keys = labels or _sort_keys(texts)
    # One date may have two spellings; the first in the order of text stands for both.
    chosen: list[int] = []
    places = np.empty(len(texts), np.intp)
    for number in sorted(range(len(texts)), key=lambda number: (keys[number], texts[number])):
        if not chosen or keys[number] != keys[chosen[-1]]:
            chosen.append(number)
        places[number] = len(chosen) - 1
    spellings = [texts[number] for number in chosen]
    return Axis([labels[n] for n in chosen] if labels else spellings, spellings, places[codes])


def _to_numbers(texts: list[str], decimal: str) -> list[Any] | None:
    if not all(NUMBER.fullmatch(text) and not _CODE.match(text) for text in texts):
        return None
    if all(text.lstrip("-").isdecimal() for text in texts):
        return list(map(int, texts))
    decimal = evident_decimal(texts) or decimal
    numbers: list[Any] = [to_number(text, decimal) for text in texts]
    if None in numbers or len(set(numbers)) < len(numbers):  # versions 1.1 and 1.10 differ
        return None
    return list(map(int, numbers)) if all(map(float.is_integer, numbers)) else numbers


def _sort_keys(texts: list[str]) -> list[Any]:
    """Months, weekdays and hours in their own order; otherwise "s2" comes before "s10"."""
    for calendar in _CALENDARS:
        if all(text.lower() in calendar for text in texts):
            return [(calendar[text.lower()], text) for text in texts]
    return [(_natural(text), text) for text in texts]


def _natural(text: str) -> list[Any]:
    if clock := _TWELVE_HOUR.fullmatch(text):
        text = f"{int(clock[1]) % 12 + 12 * (clock[3].lower() == 'pm')}{clock[2]}"
    pieces: list[Any] = re.split(r"(^-\d{1,99}|\d{1,99})", text.casefold())
    pieces[1::2] = map(int, pieces[1::2])
    return pieces
