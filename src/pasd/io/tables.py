"""The format "table": a `Source` from a file or a data frame, and an array as a table again."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path
from typing import Any

from pasd._types import Array
from pasd.io.request import Refusal, Request, Unreadable
from pasd.io.source import Source, layout_like
from pasd.io.table import delimited, frames, workbook, writer
from pasd.io.table.column import Table
from pasd.io.table.folding import checked_period
from pasd.io.table.schema import described, inferred, laid_out
from pasd.io.table.writer import check_shape as check_shape

_LIBRARIES = {".xlsx": "openpyxl", ".parquet": "pyarrow"}


def read(path: Path, request: Request) -> Source:
    if path.suffix.lower() == ".xlsx":
        return _source(*workbook.load(path, request))
    if path.suffix.lower() == ".parquet":
        return _source(*frames.load(path, request))
    return _source(delimited.load(path, request), request)


def from_pandas(data: Any, path: Path, request: Request) -> Source:
    return _source(*frames.from_pandas(data, path, request))


def check_writable(path: Path, like: Source) -> None:
    """Refuse what `write` would, so that a command need not solve first."""
    if library := _LIBRARIES.get(path.suffix.lower()):
        import_module(library)
    if library == "openpyxl":
        workbook.require_room(layout_like(like, like.array.shape))


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    writer.write(path, array, layout_like(like, array.shape), packed)


def _source(table: Table, request: Request) -> Source:
    """Infer the table's schema, and then apply it."""
    request, schema = replace(request, period=checked_period(request.period)), None
    try:
        schema = inferred(table, request)
        layout = laid_out(table, schema, request)
    except Refusal as error:
        raise Unreadable(str(error), described(table, schema)) from None

    names = [name for axis in layout.axes for name in axis.names]
    labels = [labels for axis in layout.axes for labels in axis.labels]
    values = [table.columns[number].name for number in layout.values]
    if layout.has_column_axis:
        names.append("column")
        labels.append(values if table.has_header else range(0))
    for number, name in enumerate(names):
        names[number] += "_" * names[:number].count(name)
    averaged = {"rows averaged": f"{layout.averaged:,}"} if layout.averaged else {}
    return Source(
        array=layout.array(),
        path=table.path,
        format="table",
        variable=None if layout.has_column_axis else values[0] or None,
        axes=tuple(names) if table.has_header or request.period else (),
        labels={number: some for number, some in enumerate(labels) if isinstance(some, list)},
        _facts=described(table, schema) | averaged,
        _metadata=(layout,),
    )
