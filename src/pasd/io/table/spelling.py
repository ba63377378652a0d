"""How one cell is spelled: a number, a missing entry, or text that is not to run as a formula."""

import re

MISSING = frozenset(
    {"", "na", "n/a", "n.a.", "nan", "-nan", "<na>", "#n/a", "#na", "null", "none", "nil"}
    | {"missing", "\\n", "-", "--", "–", "—", ".", "?"}
)
# In one convention or the other.
NUMBER = re.compile(r"[-+−]?(\d+([.,'’\s]\d+)*[.,]?|[.,]\d+)([eE][-+−]?\d+)?")
# A little over one, or a little over a thousand.
AMBIGUOUS = re.compile(r"[-+−]?[1-9]\d{0,2}[.,]\d{3}")
_INFINITY = re.compile(r"[-+]?inf(inity)?", re.IGNORECASE)
_PLAIN_NUMBER = re.compile(r"[-+]?\d+([.,]\d+)?([eE][-+]?\d+)?")
_FORMULA = re.compile(r"'*[-=+@]")


def is_value(text: str) -> bool:
    return bool(NUMBER.fullmatch(text) or text.lower() in MISSING or _INFINITY.fullmatch(text))


def as_text(label: str) -> str:
    """A leading apostrophe keeps a spreadsheet from running the cell."""
    return f"'{label}" if _FORMULA.match(label) and not _PLAIN_NUMBER.fullmatch(label) else label


def from_text(cell: str) -> str:
    return cell[1:] if cell.startswith("'") and _FORMULA.match(cell) else cell
