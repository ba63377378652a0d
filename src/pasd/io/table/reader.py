"""A table as an array: index columns become axes, and values fill the grid that they span."""

import math
from pathlib import Path

import numpy as np
import pandas as pd

from pasd._types import Array
from pasd.io.source import Refusal, Request, Source, require_room
from pasd.io.table.axis import Axis, to_axis
from pasd.io.table.cells import Cells, rectangle
from pasd.io.table.header import has_header
from pasd.io.table.numbers import find_decimal, to_numbers
from pasd.io.table.roles import Roles, find_roles
from pasd.io.table.rows import decode, find_separator, split
from pasd.io.table.spelling import from_text
from pasd.io.table.writer import Layout

# A grid past the first size needs a row for every so many cells.
_SMALL_GRID, _CELLS_PER_ROW = 1_000_000, 1000
_MOST_AXES = 32


def read(path: Path, request: Request) -> Source:
    text, encoding = decode(path, request.encoding)
    separator, table = find_separator(text, request.separator)
    body, skipped = rectangle(path, split(path, table, separator))
    names: list[str] = []
    roles = Roles([], list(range(body.texts.shape[1])))
    if has_header(body, request):
        names = [from_text(name) for name in body.texts[0]]
        body = body.part((body.texts != body.texts[0]).any(axis=1))  # joined files repeat it
        if not body.lines.size or (len(names) == 1 and request.separator is None):
            lack = "one column" if len(names) == 1 else "no rows"
            raise Refusal(
                f"{path} has {lack} under the header {' | '.join(names)[:80]!r}; "
                "export it again, or give its `separator`"
            )
        roles = find_roles(body, names, request)

    cells = body.part(columns=roles.values)
    decimal = find_decimal(cells, separator, request.decimal)
    values = to_numbers(cells, decimal)
    index = [names[number] for number in roles.index]
    axes = [
        to_axis(body.part(columns=[number]), names[number], decimal, request.date_format)
        for number in roles.index
    ]
    array = _fill(body, index, axes, values) if axes else values

    value_names = [names[number] for number in roles.values] if names else []
    labels = {number: axis.labels for number, axis in enumerate(axes)}
    axis_names = [name or "row" for name in index] or ["row"]
    is_long = len(value_names) == 1
    if is_long:
        array = array[..., 0]
    elif names:
        labels[len(axis_names)] = value_names
        axis_names.append("column_" if "column" in axis_names else "column")
    layout = Layout(
        index=index,
        values=value_names,
        spellings=[axis.spellings for axis in axes],
        order=np.argsort(roles.index + roles.values).tolist(),
        separator=separator,
        decimal=decimal,
        declared=len(table) < len(text),
        marked=encoding != "utf-8",
        whole=not np.any(values[np.isfinite(values)] % 1),
    )
    facts = {
        "layout": "long" if is_long else "wide" if names else "grid with no header",
        "rows": f"{body.lines.size:,}",
        "encoding": encoding,
        "separator": {"\t": "tab", " ": "space"}.get(separator, separator),
        "decimal mark": decimal,
    }
    if skipped:
        facts["lines left out"] = ", ".join(map(str, skipped[:10])) + ", …" * (len(skipped) > 10)
    return Source(
        array=array,
        path=path,
        format="table",
        variable=value_names[0] if is_long else None,
        axes=tuple(axis_names) if names else (),
        labels=dict(labels),
        _facts=facts,
        _metadata=(layout,),
    )


def _fill(body: Cells, index: list[str], axes: list[Axis], values: Array) -> Array:
    shape = tuple(len(axis.labels) for axis in axes)
    size, (rows, columns) = math.prod(shape), values.shape
    if size > max(_SMALL_GRID, _CELLS_PER_ROW * rows) or len(shape) > _MOST_AXES:
        sides = " × ".join(f"{side:,} {name!r}" for side, name in zip(shape, index, strict=True))
        raise Refusal(
            f"{body.path} has {rows:,} rows for a grid of {sides}, past the limit of "
            f"{_CELLS_PER_ROW:,} cells a row and {_MOST_AXES} axes; "
            "name the label columns with `index`, or round their labels"
        )
    require_room(body.path, (*shape, columns), float)
    places = np.ravel_multi_index([axis.places for axis in axes], shape)
    for row in np.flatnonzero(pd.Index(places).duplicated())[:1]:
        where = ", ".join(
            f"{name} = {axis.spellings[axis.places[row]]!r}"
            for name, axis in zip(index, axes, strict=True)
        )
        raise Refusal(
            f"{body.path}, line {body.lines[row]}: {where} is a duplicate of line "
            f"{body.lines[np.argmax(places == places[row])]}; remove or combine such rows, "
            "or name the columns that tell them apart with `index`"
        )
    grid = np.full((size, columns), np.nan)
    grid[places] = values
    return grid.reshape(*shape, columns)
