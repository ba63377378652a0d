"""Numbers, with either decimal mark and any thousands mark."""

import re
from collections.abc import Iterable
from contextlib import suppress

import numpy as np

from pasd._types import Array
from pasd.io.source import Refusal
from pasd.io.table.cells import Cells
from pasd.io.table.spelling import AMBIGUOUS, MISSING, NUMBER, plain

_OTHER = {".": ",", ",": "."}
_GROUPED = {
    decimal: re.compile(rf"[-+]?[1-9]\d{{0,2}}([{other}'’\s])(\d{{2,3}}\1)*\d{{3}}(\{decimal}\d*)?")
    for decimal, other in _OTHER.items()
}


def evident_decimal(texts: Iterable[str]) -> str | None:
    """The mark of the first number that can be read in only one way."""
    for text in texts:
        if ("." in text or "," in text) and not AMBIGUOUS.fullmatch(text):
            fitting = [mark for mark in _OTHER if to_number(text, mark) is not None]
            if len(fitting) == 1:
                return fitting[0]
    return None


def find_decimal(values: Cells, separator: str, given: str | None) -> str:
    if given is not None:
        if given not in _OTHER:
            raise Refusal(f"`decimal` must be '.' or ',', not {given!r}")
        return given
    texts = values.texts.ravel()
    if evident := evident_decimal(texts):
        return evident
    doubtful = next(filter(AMBIGUOUS.fullmatch, texts), None)
    if doubtful is None:
        return "."
    # Three decimals are ordinary, unless semicolons or whole numbers beside them suggest otherwise.
    counts = separator != "," and any(text.lstrip("-").isdigit() for text in texts)
    if "," in doubtful or separator == ";" or counts:
        mark = "," if "," in doubtful else "."
        raise values.refusal(
            doubtful,
            f"may have a decimal or a thousands mark; give `decimal` as {mark!r} for "
            f"{to_number(doubtful, mark)} or {_OTHER[mark]!r} for {doubtful.replace(mark, '')}",
        )
    return "."


def to_number(text: str, decimal: str) -> float | None:
    if _OTHER[decimal] not in text and "_" not in text:
        try:
            return float(text.replace(decimal, "."))
        except ValueError:
            pass  # the rare spellings follow
    text = plain(text)
    if grouped := _GROUPED[decimal].fullmatch(text):
        text = text.replace(grouped[1], "")
    if _OTHER[decimal] not in text and "_" not in text:
        with suppress(ValueError):
            return float(text.replace(decimal, "."))
    return None


def to_numbers(values: Cells, decimal: str) -> Array:
    """NaN stands for a missing entry; anything else that is no number is refused."""

    def convert(text: str) -> float:
        if text.lower() in MISSING:
            return np.nan
        number = to_number(text, decimal)
        if number is not None:
            return number
        if NUMBER.fullmatch(text):
            raise values.refusal(
                text, f"is not a number with the mark {decimal!r}; correct it, or give `decimal`"
            )
        raise values.refusal(
            text, "is not a number; correct or empty it, or name the value column with `variable`"
        )

    numbers = np.fromiter(map(convert, values.texts.flat), float, values.texts.size)
    return numbers.reshape(values.texts.shape)
