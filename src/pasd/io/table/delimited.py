"""Delimited text: its encoding and separator, in and out."""

import codecs
import csv
import gzip
import io
import re
import unicodedata
from collections import Counter
from collections.abc import Iterable, Sequence
from dataclasses import replace
from itertools import chain
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pasd.blocks.resources import require_memory
from pasd.io.request import Refusal, Request
from pasd.io.spelling import as_text, from_text, spelled
from pasd.io.table.body import Rows
from pasd.io.table.column import MOST_COLUMNS, Table, require_columns
from pasd.io.table.header import headed

_MARKS = {
    codecs.BOM_UTF8: "utf-8",
    codecs.BOM_UTF32_LE: "utf-32",  # begins with the mark of UTF-16, so it goes first
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}
_SEPARATORS = "\t;|,"  # the comma loses a tie, as it may be the decimal mark
_SPELLED = {"tab": "\t", "\\t": "\t", "space": " "}
_DECLARED = re.compile(r'"?sep=(.)"?[,;\t]*(?=\n)', re.IGNORECASE)
_INVISIBLE = re.compile("[\ufeff\u200b\x1a]")
_SAMPLE_LINES, _SAMPLE_CHARACTERS, _PIECE = 200, 2**20, 2**24
_MEMORY_PER_BYTE = 20  # each cell becomes a Python string
# A cell that starts as a formula does, at any separator, and is neither a number nor a ruled line.
_HOLDS_FORMULA = re.compile(
    r'(^|[,;\t|])[ "]*[-=+@](?![\d.]*"? *($|[,;\t|])|[-=+| ]*$)', re.MULTILINE
)
_INNER_FORMULA = re.compile(r"[,;\t|] *[-=+@]")


class Dialect(NamedTuple):
    separator: str = ","
    declared: bool = False  # it has a sep= line
    marked: bool = False  # it is not plain UTF-8, so its users' tools need a byte-order mark
    line_end: str = "\n"


def load(path: Path, request: Request) -> Table:
    text, encoding = _decode(path, _contents(path), request.encoding)
    line_end = "\r\n" if "\r\n" in text[:_SAMPLE_CHARACTERS] else "\n"
    text = text.replace("\r\n", "\n").replace("\r", "\n")
    separator, body = _find_separator(text, request.separator)
    rows = _split(path, body, separator)
    dialect = Dialect(separator, len(body) < len(text), encoding != "utf-8", line_end)
    named = {"\t": "tab", " ": "space"}.get(separator, separator)
    table = headed(path, rows, rows.texts, request, dialect, encoding=encoding, separator=named)

    own, skipped = _verbatim(body, separator, rows, table), dialect.declared
    return replace(table, titles=table.titles[skipped:], verbatim=own[skipped:])


def _verbatim(text: str, separator: str, rows: Rows, table: Table) -> list[str | None]:
    """Return the text of each row around the body; None for a header that would not fit it."""
    lines, starts = text.removesuffix("\n").split("\n"), [*rows.lines - 1, None]
    end, own = int(np.searchsorted(rows.lines, table.lines[-1])) + 1, list[str | None]()
    for row in (*range(len(table.heading)), *range(end, end + len(table.notes))):
        line = "\n".join(lines[starts[row] : starts[row + 1]])
        # Empty columns at the right are not written.
        is_padded = row >= len(table.titles) and rows.widths[row] > len(table.columns)
        own.append(line.rstrip(separator) if is_padded else line)
    names = rows.cells(len(table.titles))
    if table.has_header and len(names) - (names[0] == "#" and separator == " ") != len(table.names):
        own[len(table.titles)] = None
    return own


def save(
    path: Path, dialect: Dialect, table: Table, rows: Iterable[Sequence[str]], words: Iterable[str]
) -> None:
    """Write the rows between the table's heading and notes. `words` are their texts but values."""
    separator, end = dialect.separator, dialect.line_end
    around = [list(map(spelled, row)) for row in (*table.heading, *table.notes)]
    # A spreadsheet may split at another separator, and so find a formula inside a text.
    quoted = any(map(_INNER_FORMULA.search, chain(*around, words)))
    quoting: Any = csv.QUOTE_ALL if quoted else csv.QUOTE_MINIMAL
    own = list(table.verbatim) or [None] * len(around)
    if not isinstance(table.style, Dialect) or table.style.separator != separator:
        own[len(table.titles) : len(table.heading)] = [None] * (table.has_header + len(table.units))
    binary = gzip.GzipFile(path, "wb", 6, mtime=0) if _is_packed(path) else path.open("wb")
    with io.TextIOWrapper(binary, "utf-8-sig" if dialect.marked else "utf-8", newline="") as file:
        writer = csv.writer(file, delimiter=separator, lineterminator=end, quoting=quoting)

        def write_around(part: slice) -> None:
            for cells, text in zip(around[part], own[part], strict=True):
                if text is None or _HOLDS_FORMULA.search(text):
                    writer.writerow(map(as_text, cells))
                else:
                    file.write(text.replace("\n", end) + end)

        file.write(f"sep={separator}{end}" if dialect.declared else "")
        write_around(slice(len(table.heading)))
        writer.writerows(rows)
        write_around(slice(len(table.heading), None))


def _is_packed(path: Path) -> bool:
    return path.suffix.lower() == ".gz"


def _contents(path: Path) -> bytes:
    size = path.stat().st_size
    with gzip.open(path) if _is_packed(path) else path.open("rb") as file:
        pieces: list[bytes] = []
        while piece := file.read(_PIECE):  # a packed file's size shows only as it is read
            size = max(size, len(pieces) * _PIECE + len(piece))
            require_memory(_MEMORY_PER_BYTE * size, f"reading {path}", "use a part of it")
            pieces.append(piece)
    return b"".join(pieces)


def _decode(path: Path, data: bytes, encoding: str | None) -> tuple[str, str]:
    """The text, and the name of its encoding."""
    marked = next((name for mark, name in _MARKS.items() if data.startswith(mark)), None)
    name = marked or encoding or _unmarked_encoding(data[:4096])
    try:
        text = data.decode(name)
    except LookupError:
        raise Refusal(f"`encoding` {name!r} is unknown; give one such as cp1252") from None
    except UnicodeDecodeError as error:
        line = data.count(b"\n", 0, error.start) + 1
        near = data[max(error.start - 12, 0) : error.end + 12].decode(name, "backslashreplace")
        raise Refusal(
            f"{path}, line {line}: {near!r} is not {name} text; "
            "give its `encoding`, such as cp1252, or save it as UTF-8"
        ) from None
    if "\0" in text:
        raise Refusal(f"{path} is damaged or is not {name} text; give its `encoding`")
    name = "utf-8-sig" if marked == "utf-8" else name
    return unicodedata.normalize("NFC", _INVISIBLE.sub("", text)), name


def _unmarked_encoding(start: bytes) -> str:
    """Digits and separators leave every other byte of UTF-16 zero."""
    even, odd = start[::2].count(0), start[1::2].count(0)
    if max(even, odd) <= len(start) / 8:
        return "utf-8"
    return "utf-16-be" if even > odd else "utf-16-le"


def _find_separator(text: str, given: str | None) -> tuple[str, str]:
    """The separator, and the text without the sep= line that may declare it."""
    if declared := _DECLARED.match(text):
        text = text[declared.end() :]
    if given is not None:
        separator = _SPELLED.get(given, given)
        if len(separator) != 1 or separator in '"\r\n':
            raise Refusal(f"`separator` must be one character, 'tab' or 'space', not {given!r}")
        return separator, text
    if declared:
        return declared[1], text
    lines = re.findall(r"^ *[^#\s].*|^\t.*", text[:_SAMPLE_CHARACTERS], re.MULTILINE)
    lines = [line for line in lines if re.search(r"\d", line)] or lines  # and not the prose
    sample = lines[:: len(lines) // _SAMPLE_LINES + 1]
    agreeing = {mark: _agreeing_lines(sample, mark) for mark in _SEPARATORS + " "}
    best = max(_SEPARATORS, key=agreeing.__getitem__)
    spaced = agreeing[" "] > 2 * agreeing[best] or (
        best == "," and all(re.fullmatch(r" *(-?\d+(,\d+)?( +|$)){2,}", line) for line in sample)
    )
    return (" " if spaced else best), text


def _agreeing_lines(sample: list[str], separator: str) -> int:
    unquoted = (re.sub(r'"[^"]*"', "_", line) for line in sample)
    widths = Counter(len(line.split(separator.strip(" ") or None)) for line in unquoted)
    return max((count for width, count in widths.items() if width > 1), default=0)


def _split(path: Path, text: str, separator: str) -> Rows:
    """Unlike pandas, the csv module tells a row cut short from an empty cell, and counts lines."""
    if text.count(separator) > MOST_COLUMNS:
        require_columns(
            path,
            max(len(line.split(separator.strip(" ") or None)) for line in text.split("\n")[:9]),
        )
    lines: Any = io.StringIO(text)
    if separator == " ":
        lines = (line.strip().replace("\t", " ") + "\n" for line in lines)
    reader = csv.reader(lines, delimiter=separator, skipinitialspace=True)
    cells: list[str] = []
    widths, ends = [], [0]
    try:
        for row in reader:
            cells.extend(map(str.strip, row))
            widths.append(len(row))
            ends.append(reader.line_num)
    except csv.Error as error:
        raise Refusal(
            f"{path}, line {ends[-1] + 1}: {error}; close its quotes, or give the `separator`"
        ) from None
    if (last := text[text.rfind("\n") + 1 :]).count('"') % 2 and f'{separator}"' in last:
        raise Refusal(f"{path}, line {ends[-1]}: {last!r} is truncated; export the table again")
    if "'" in text:
        cells = list(map(from_text, cells))
    return Rows.of(np.array(cells, object), np.array(widths, int), np.array(ends[:-1], int) + 1)
