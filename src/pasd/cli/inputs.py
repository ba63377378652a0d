"""From the flags to a source and the entries of it that are observed."""

from dataclasses import replace
from functools import reduce
from operator import or_
from pathlib import Path

import numpy as np

from pasd._types import Array
from pasd.cli import parsing
from pasd.cli.flags import Reading, Table
from pasd.io.alignment import aligned
from pasd.io.files import read, without_values
from pasd.io.formats import format_to_read
from pasd.io.source import Source


def read_input(
    file: Path, reading: Reading, table: Table, lazy: bool = False
) -> tuple[Source, Array | None]:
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
        lazy=lazy,
    )
    observed = None
    if reading.missing:
        source = without_values(source, reading.missing)
        observed = ~reduce(or_, (_equal(source.array, value) for value in reading.missing))
    if reading.mask:
        masked = _read_mask(reading.mask, source, table, lazy)
        observed = masked if observed is None else observed & masked
    return source, observed


def _equal(array: Array, value: float) -> Array:
    """A float is compared at the array's precision, as 1e20 and -9999.9 are not exact in it."""
    with np.errstate(over="ignore"):
        equal: Array = array == (array.dtype.type(value) if array.dtype.kind == "f" else value)
    return equal


def _read_mask(path: Path, data: Source, table: Table, lazy: bool) -> Array:
    """A mask may leave out axes that it does not vary along: a brain mask of a series, say."""
    if path.exists() and format_to_read(path).name == "table":  # folded as the data is
        source = read(
            path, period=table.period, step=table.step, date_format=table.date_format, lazy=lazy
        )
    else:
        source = read(path, lazy=lazy)
    shape = data.array.shape
    mask = aligned(replace(source, array=np.nan_to_num(source.array) != 0), data)
    spare = len(shape) - mask.ndim
    starts = [k for k in range(spare + 1) if shape[k : k + mask.ndim] == mask.shape]
    if len(starts) != 1:
        problem = "fits in more than one way" if starts else "does not fit"
        raise ValueError(
            f"the mask {path} has shape {mask.shape}, which {problem} the data's {shape}; "
            "give a mask of the data's shape"
        )
    return np.broadcast_to(mask.reshape(*mask.shape, *[1] * (spare - starts[0])), shape)
