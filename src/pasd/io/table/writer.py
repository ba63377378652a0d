"""An array as a table of the kind that the path's ending names."""

import math
from pathlib import Path

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.table import delimited, frames, workbook
from pasd.io.table.delimited import Dialect
from pasd.io.table.layout import Layout  # old pickles find `Layout` here
from pasd.io.table.unfolding import Unfolded

_MOST_CELLS = 100_000_000


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if not shape or not 0 < math.prod(shape) <= _MOST_CELLS:
        raise Refusal(
            f"a {path.suffix} table holds at least one axis and 1 to {_MOST_CELLS:,} values, "
            f"not shape {shape}; write .npy instead"
        )


def write(path: Path, array: Array, layout: Layout, packed: bool) -> None:
    table = layout.table
    if path.suffix.lower() == ".xlsx":
        workbook.require_room(layout)
        workbook.save(path, Unfolded(layout, array, packed))
    elif path.suffix.lower() == ".parquet":
        frames.save(path, Unfolded(layout, array, packed))
    else:
        unfolded, dialect = Unfolded(layout, array, packed), _dialect(path, layout)
        # An empty cell would vanish between spaces, or with its whole row.
        labelled = len(table.columns) > len(layout.values) and dialect.separator != " "
        plain = dialect.separator == "," and layout.decimal == "."
        rows = unfolded.texts("" if labelled else "NaN", unambiguous=not plain)
        delimited.save(path, dialect, table, rows, unfolded.words())


def _dialect(path: Path, layout: Layout) -> Dialect:
    kind, own = (Path(p.name.lower().removesuffix(".gz")).suffix for p in (path, layout.table.path))
    dialect = layout.table.style if isinstance(layout.table.style, Dialect) else None
    if dialect and kind not in {".csv", ".tsv"} - {own}:
        return dialect
    separator = "\t" if kind == ".tsv" else ";" if layout.decimal == "," else ","
    return (dialect or Dialect())._replace(separator=separator)
