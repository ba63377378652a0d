"""Whether the first row names the columns."""

from pasd._types import Array
from pasd.io.source import Refusal, Request
from pasd.io.table.cells import Cells
from pasd.io.table.column import SAMPLE, Column, is_grid, is_monotonic, is_regular
from pasd.io.table.dates import is_date
from pasd.io.table.spelling import MISSING, is_value


def has_header(cells: Cells, request: Request) -> bool:
    first, below = cells.texts[0], cells.texts[1:]
    if request.variable or request.index:
        return True
    words = [text for text in first if not is_value(text)]
    if len(words) == 1 and _looks_like_data(first, below):
        raise cells.refusal(
            words[0],
            "is not a number, in a grid with no header; correct or empty it or, if that line is a "
            "header, name the label column with `index`",
        )
    if not is_value(first[-1]):
        return True
    if all(map(is_value, first[1:])):
        # Columns may be named by numbers: years, wavelengths, or the 0, 1, 2 of a data frame.
        names = Column(first[1:]).numbers
        ordered = names.size == first.size - 1 > 1 and is_monotonic(names)
        if not is_value(first[0]):
            over_numbers = all(is_value(text) or is_date(text) for text in below[:9, 0])
            regular = ordered and is_regular(names) and (names.size > 2 or names[0] > 1800)
            if not is_date(first[0]) and (over_numbers or regular):
                return True
        elif not first[0] and ordered and "" not in below[:, 0] and is_regular(names):
            return True
        elif first.size > 1 and list(first) == list(map(str, range(first.size))):
            return Column(below[:SAMPLE].ravel()).fractional
        elif not is_grid([Column(texts) for texts in cells.texts.T[:-1][:9]], least_rows=8):
            return False
    elif first[-1].lower() in MISSING - {""} and len(set(first) & set(below[:, :-1].flat)) == 0:
        return True  # a column that is called "NA" or "missing"
    raise Refusal(
        f"{cells.path}, line {cells.lines[0]}: {' | '.join(first)[:80]!r} looks like a row of a "
        "table with labels but no header; add a line of column names or, if this is one, name the "
        "label columns with `index`"
    )


def _looks_like_data(first: Array, below: Array) -> bool:
    """Numbers that name columns are in order, and follow a word; these stand above numbers."""
    numbers = Column(first).numbers
    if not numbers.size or not all(map(is_value, below[:9].flat)):
        return False
    if is_value(first[0]):
        return not is_regular(numbers) or numbers.size < 3
    return not (first[0][0].isalpha() and is_monotonic(numbers))
