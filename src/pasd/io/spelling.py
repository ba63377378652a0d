"""How one cell is spelled: a number, a missing entry, or text that is not to run as a formula."""

import re
import unicodedata
from datetime import timedelta
from typing import Any

_MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#na", "null", "none", "nil"}
    | {"missing", "\\n", "-", "--", "–", "—", ".", "?"}
)
# A mark that is repeated, such as ***, or the error of a spreadsheet, such as #DIV/0!.
_NO_VALUE = re.compile(r"([*#/?_-])\1+|#[A-Z/0]{3,}[!?]")
# In one convention or the other.
NUMBER = re.compile(r"[-+−]?(\d+([.,'’\s]\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?")
# A little over one, or a little over a thousand.
AMBIGUOUS = re.compile(r"[-+−(]?[1-9]\d{0,2}[.,]\d{3}[-)]?")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_DEBIT = re.compile(r"\((\d.*)\)|(\d.*)-")
_FULL_WIDTH = re.compile("[０-９]")
_FORMULA = re.compile(r"'*[-=+@]")


def plain(text: str) -> str:
    """Without full-width digits, or the (1.5) and 1.5- that accounts write for -1.5."""
    text = unicodedata.normalize("NFKC", text) if _FULL_WIDTH.search(text) else text
    debit = _DEBIT.fullmatch(text)
    return f"-{debit[1] or debit[2]}" if debit else text.replace("−", "-")


def is_missing(text: str) -> bool:
    return text.lower() in _MISSING or bool(_NO_VALUE.fullmatch(text))


def is_value(text: str) -> bool:
    text = plain(text)
    return bool(NUMBER.fullmatch(text) or is_missing(text) or _INFINITY.fullmatch(text))


def spelled(cell: Any) -> str:
    """A cell of a workbook or data frame, as a text file would hold it."""
    if isinstance(cell, float):
        return repr(float(cell)).removesuffix(".0")
    if isinstance(cell, timedelta) and cell >= timedelta(0) and not cell.microseconds:
        minutes, seconds = divmod(int(cell.total_seconds()), 60)
        return f"{minutes // 60:02}:{minutes % 60:02}:{seconds:02}"
    return "" if cell is None else str(cell).strip()


def as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return f"'{label}" if _FORMULA.match(label) and not is_value(label) else label


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
