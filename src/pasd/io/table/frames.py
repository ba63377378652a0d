"""pandas Series and DataFrames, and Parquet files, which pandas reads and writes."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from pasd.blocks.resources import require_memory
from pasd.io.request import Refusal, Request
from pasd.io.spelling import spelled
from pasd.io.table.column import Column, Table, require_columns
from pasd.io.table.unfolding import Unfolded

_MEMORY_PER_CELL = 40


class Labelling(NamedTuple):
    """A frame's own `index` and `columns`. The table starts with `levels` columns of that index."""

    index: Any
    columns: Any
    levels: int
    is_series: bool


def load(path: Path, request: Request) -> tuple[Table, Request]:
    from pyarrow import parquet

    size = parquet.read_metadata(path)
    require_columns(path, size.num_columns)
    needed = _MEMORY_PER_CELL * size.num_rows * size.num_columns
    require_memory(needed, f"reading {path}", "use a part of it")
    return from_pandas(pd.read_parquet(path), path, request)


def save(path: Path, unfolded: Unfolded) -> None:
    frame = pd.DataFrame(to_pandas(unfolded))
    if frame.columns.inferred_type.startswith("mixed") and frame.columns.nlevels == 1:
        frame.columns = frame.columns.map(str)
    if frame.columns.has_duplicates:
        name = frame.columns[frame.columns.duplicated()][0]
        raise Refusal(f"Parquet cannot hold two columns called {name!r}; write .csv instead")
    for name, cells in frame.items():
        kinds = set(map(type, cells.dropna())) if cells.dtype == object else set()
        if len(kinds) > 1 and kinds != {int, float}:
            frame[name] = cells.map(spelled, na_action="ignore")  # a column has one type
    frame.to_parquet(path)


def from_pandas(data: Any, path: Path, request: Request) -> tuple[Table, Request]:
    """The table, and the request with the frame's index for its labels if that tells rows apart."""
    frame = data.to_frame(data.name) if isinstance(data, pd.Series) else data
    if request.header is not None:
        raise Refusal(f"{path} names its own columns; leave out `header`")
    if frame.empty:
        raise Refusal(f"{path} is empty, with shape {data.shape}; give one with rows and columns")
    require_columns(path, frame.shape[1])
    index, marks = frame.index, request.missing_texts
    numbered = index.names == [None] and index.dtype.kind in "iu"
    levels = [index.get_level_values(n) for n in range(0 if numbered else index.nlevels)]
    columns = [Column(_cells(level), _level_name(level, n)) for n, level in enumerate(levels)]
    kinds = set(frame.dtypes)
    is_block = len(kinds) == 1 and isinstance(kind := kinds.pop(), np.dtype) and kind.kind in "iuf"
    cells = frame.to_numpy(copy=True).T if is_block else (_cells(own) for _, own in frame.items())
    columns += [Column(own, _name(name), marks) for name, own in zip(frame, cells, strict=True)]
    if isinstance(data, pd.Series):
        columns[-1].name = columns[-1].name or "value"
    for column in (column for column in columns if column.raw.dtype.kind == "c"):
        raise Refusal(f"{path} has complex numbers in {column.name!r}; pass its array instead")

    unnamed = isinstance(data, pd.Series) or frame.columns.dtype.kind in "iuf"
    if request.index is None and (index.is_unique if levels else unnamed):
        # Times that differ for each sensor tell the rows apart too, and are not all the labels.
        texts = any(not column.numeric for column in columns[len(levels) :])
        if index.nlevels > 1 or not texts:
            request = replace(request, index=[column.name for column in columns[: len(levels)]])
    style = Labelling(index, frame.columns, len(levels), isinstance(data, pd.Series))
    return Table(path=path, columns=columns, lines=np.arange(len(frame)), style=style), request


def to_pandas(unfolded: Unfolded) -> Any:
    """Labelled as the source was; a file's columns all stay columns."""
    columns, table = unfolded.columns(), unfolded.table
    if not isinstance(style := table.style, Labelling):
        names = table.names if table.has_header else range(len(columns))
        return pd.concat(columns, axis=1).set_axis(names, axis=1)
    frame = pd.concat(columns[style.levels :], axis=1).set_axis(style.columns, axis=1)
    if len(frame) == len(style.index):
        frame.index = style.index
    elif style.levels:
        own = [style.index.get_level_values(n) for n in range(style.levels)]
        levels = [
            pd.Index(cells.dt.to_period(old.freq) if isinstance(old, pd.PeriodIndex) else cells)
            for cells, old in zip(columns, own, strict=False)
        ]
        index = pd.MultiIndex.from_arrays(levels) if style.levels > 1 else levels[0]
        frame.index = index.set_names(style.index.names)
    return frame.iloc[:, 0].rename(style.columns[0]) if style.is_series else frame


def _cells(values: Any) -> Any:
    cells = pd.Series(values, copy=True)
    return cells.dt.to_timestamp() if isinstance(cells.dtype, pd.PeriodDtype) else cells


def _name(name: Any) -> str:
    return " ".join(map(spelled, name)) if isinstance(name, tuple) else spelled(name)


def _level_name(level: Any, number: int) -> str:
    is_time = isinstance(level, pd.DatetimeIndex | pd.PeriodIndex)
    return _name(level.name) or ("time" if is_time else f"level_{number}")
