"""Excel workbooks, through openpyxl."""

import math
import re
import zipfile
from dataclasses import replace
from datetime import date, datetime, time, timedelta
from decimal import Decimal
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pasd.blocks.resources import require_memory
from pasd.io.request import Refusal, Request
from pasd.io.spelling import is_value, spelled
from pasd.io.table.body import Rows
from pasd.io.table.column import Table
from pasd.io.table.header import headed
from pasd.io.table.layout import Layout
from pasd.io.table.unfolding import Unfolded

_MOST_ROWS, _MOST_COLUMNS, _LONGEST_TEXT = 1_048_576, 16_384, 32_767
_MEMORY_PER_BYTE, _MEMORY_PER_CELL = 15, 400
_NO_RESULT = re.compile(rb"</f><v( ?/>|>(0|0\.0)?</v>)")
_FIRST_ROWS, _DAY_ONE = 1000, (datetime(1900, 1, 1), datetime(1904, 1, 2))
_DRIFT = timedelta(milliseconds=10)  # of times that a sheet made by adding fractions of a day


class Sheet(NamedTuple):
    """Its name, and the number format of each column, by the column's name."""

    name: str = "Sheet1"
    formats: tuple[tuple[str, str], ...] = ()


def load(path: Path, request: Request) -> tuple[Table, Request]:
    """The table, and the request without the name of its sheet."""
    import openpyxl

    with zipfile.ZipFile(path) as archive:
        size = sum(member.file_size for member in archive.infolist())
        require_memory(_MEMORY_PER_BYTE * size, f"reading {path}", "use a part of it")
        sheets = (archive.read(name) for name in archive.namelist() if "/worksheets/" in name)
        may_be_uncomputed = any(map(_NO_RESULT.search, sheets))
    sheet, request = _chosen(path, openpyxl.load_workbook(path, data_only=True), request)
    height, width = sheet.max_row, sheet.max_column
    require_memory(_MEMORY_PER_CELL * height * width, f"reading {path}", "clear its unused cells")
    grid = np.array([list(map(_value, row)) for row in sheet.values], object).reshape(-1, width)
    for column in grid.T:  # a sheet stores 24:00 as the first day of its calendar
        if any(isinstance(cell, time) for cell in column[:_FIRST_ROWS]):
            column[[cell in _DAY_ONE for cell in column]] = timedelta(days=1)
    for merged in sheet.merged_cells.ranges:  # a label that stands for several rows
        left, top, _, bottom = merged.bounds
        grid[top:bottom, left - 1] = grid[top - 1, left - 1]

    texts = np.array(list(map(spelled, grid.flat)), object)
    rows = Rows.of(texts, np.full(len(grid), width), np.arange(len(grid)) + 1)
    table = headed(path, rows, grid.ravel(), request, None, sheet=sheet.title)
    if may_be_uncomputed:
        _require_computed(table, openpyxl.load_workbook(path)[sheet.title], sheet, request)
    line = int(table.lines[0])
    heads = [spelled(cell.value) for cell in sheet[max(line - 1 - len(table.units), 1)]]
    formats = zip(heads, (cell.number_format for cell in sheet[line]), strict=True)
    return replace(table, style=Sheet(sheet.title, tuple(formats))), request


def require_room(layout: Layout) -> None:
    table = layout.table
    repeats = len(layout.cells) - len(np.unique(layout.cells))
    rows = len(table.heading) + len(table.notes) + layout.real_cells + repeats
    if rows > _MOST_ROWS or len(table.columns) > _MOST_COLUMNS:
        raise Refusal(
            f"a sheet holds {_MOST_ROWS:,} rows and {_MOST_COLUMNS:,} columns, and this table has "
            f"{rows:,} and {len(table.columns):,}; write .csv or .parquet instead"
        )


def save(path: Path, unfolded: Unfolded) -> None:
    import openpyxl
    from openpyxl.cell.cell import ILLEGAL_CHARACTERS_RE, WriteOnlyCell
    from openpyxl.utils import get_column_letter

    table = unfolded.table
    style = table.style if isinstance(table.style, Sheet) else Sheet()
    book = openpyxl.Workbook(write_only=True)
    sheet = book.create_sheet(style.name)

    def cell(value: Any, form: str = "General") -> Any:
        if not isinstance(value, list | dict | np.ndarray) and (pd.isna(value) or value == ""):
            return None
        made = WriteOnlyCell(sheet)
        if isinstance(value, bool):
            made.value = value
        elif isinstance(value, int | float | Decimal) and math.isfinite(value):
            # As its digits: openpyxl would keep only sixteen.
            made.value, made.data_type = spelled(value), "n"
        elif isinstance(value, date | time | timedelta) and not getattr(value, "tzinfo", None):
            made.value = value
        else:
            made.value = ILLEGAL_CHARACTERS_RE.sub("\ufffd", str(value))[:_LONGEST_TEXT]
            made.data_type = "s"  # and no formula, whatever it starts with
        if form != "General":
            made.number_format = form
        return made

    columns, own = unfolded.columns(), dict(style.formats)
    for number in (n for n in unfolded.layout.values if columns[n].dtype == bool):
        columns[number] = columns[number].astype(int)
    forms = [own.get(name, "General") for name in table.names]
    for number, cells in enumerate(columns, 1):
        if isinstance(cells.iloc[0], datetime):  # or Excel shows ####
            sheet.column_dimensions[get_column_letter(number)].width = 20
    for title in table.heading:
        sheet.append(list(map(cell, title)))
    for row in zip(*(cells.tolist() for cells in columns), strict=True):
        sheet.append(list(map(cell, row, forms)))
    for note in table.notes:
        sheet.append(list(map(cell, note)))
    book.save(path)


def _chosen(path: Path, book: Any, request: Request) -> tuple[Any, Request]:
    """The sheet that `variable` names first, or else the only one that has a table of numbers."""
    given = request.variable or ""
    sheets = {sheet.title: sheet for sheet in book.worksheets}
    names = [given] if given in sheets else given.split(",") if given else request.columns or []
    tables = [name for name, sheet in sheets.items() if _has_numbers(sheet)]
    if names and names[0] in sheets:
        sheet = sheets[names[0]]
        heads = {cell for row in sheet.iter_rows(max_row=20, values_only=True) for cell in row}
        if names[0] not in heads or names[1:] or len(tables) > 1:
            rest = [name.strip() for name in names[1:]]
            return sheet, replace(request, variable=None, columns=rest or None)
    if len(tables) > 1:
        raise Refusal(
            f"{path} has tables in the sheets {', '.join(map(repr, tables[:30]))}; name one with "
            f"`variable`, and any value columns after it, as in '{tables[0]},flow'"
        )
    return sheets[tables[0]] if tables else book.worksheets[0], request


def _has_numbers(sheet: Any) -> bool:
    height, width = min(sheet.max_row, 50), min(sheet.max_column, 50)
    rows = sheet.iter_rows(max_row=height, max_col=width, values_only=True)
    numeric = sum(any(cell is not None and is_value(spelled(cell)) for cell in row) for row in rows)
    return bool(sheet.sheet_state == "visible" and numeric > 1)


def _value(cell: Any) -> Any:
    if isinstance(cell, datetime) and (cell + _DRIFT).microsecond < 2 * _DRIFT.microseconds:
        return (cell + _DRIFT).replace(microsecond=0)
    return cell


def _require_computed(table: Table, formulas: Any, values: Any, request: Request) -> None:
    """Refuse a formula with no result among the cells that are read.

    A program that cannot calculate stores nothing for each, or 0, and asks for it to be done.
    """
    cells = [cell for row in formulas.rows for cell in row if cell.data_type == "f"]
    stored = [values[cell.coordinate] for cell in cells]
    zeros = formulas.parent.calculation.fullCalcOnLoad and not any(own.value for own in stored)
    chosen = request.columns or (request.variable and request.variable.split(","))
    skipped = set(table.names) - {*map(str.strip, chosen), *(request.index or ())} if chosen else ()
    lines, heads = set(table.lines.tolist()), len(table.titles) + 1
    for own in (own for own in stored if own.row in lines and own.data_type == "n"):
        if (own.value is None or zeros) and spelled(
            values.cell(heads, own.column).value
        ) not in skipped:
            raise Refusal(
                f"{table.path}, cell {own.coordinate}: the formula has no stored result; "
                "open the workbook in a spreadsheet program and save it"
            )
