"""From the flags to a source and the entries of it that are observed."""

from pathlib import Path

import numpy as np

from pasd._types import Array
from pasd.cli import parsing
from pasd.cli.flags import Reading, Table
from pasd.io.alignment import laid_on
from pasd.io.files import is_among, read
from pasd.io.formats import format_to_read
from pasd.io.request import spells_a_number
from pasd.io.source import Source


def read_input(
    file: Path, reading: Reading, table: Table, lazy: bool = False
) -> tuple[Source, Array | None]:
    marks = reading.missing or []
    # In an array, numbers are masked and not replaced, so that it keeps its type.
    masks = all(map(spells_a_number, marks)) and file.exists() and not _is_table(file)
    source = read(
        file,
        variable=reading.variable,
        frames=parsing.frame_range(reading.frames),
        scale=reading.scale,
        index=parsing.names(table.index),
        encoding=table.encoding,
        separator=table.separator,
        decimal=table.decimal,
        date_format=table.date_format,
        period=table.period,
        step=table.step,
        header=parsing.line_number(table.header),
        missing=None if masks else marks,
        lazy=lazy,
    )
    observed = None
    if marks and masks:
        observed = ~is_among(source.array, list(map(float, marks)))
    if reading.mask:
        masked = laid_on(read_mask(reading.mask, table, lazy), source, "mask")
        masked = np.broadcast_to(masked, source.array.shape)
        observed = masked if observed is None else observed & masked
    return source, observed


def _is_table(path: Path) -> bool:
    return format_to_read(path).name == "table"


def read_mask(path: Path, table: Table, lazy: bool) -> Source:
    """A mask or a domain. One that is a table is folded as the data is."""
    if path.exists() and _is_table(path):
        return read(
            path, period=table.period, step=table.step, date_format=table.date_format, lazy=lazy
        )
    return read(path, lazy=lazy)
