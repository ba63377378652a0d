"""A table as an array: label columns become axes, and values fill the grid that they span."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path

import numpy as np

from pasd.blocks.ondisk import in_chunks, is_lazy
from pasd.io.source import Refusal, Request, Source, metadata_of
from pasd.io.table import delimited, frames, workbook
from pasd.io.table.axis import Axis, axis_of_labels, axis_of_rows, axis_of_times
from pasd.io.table.column import Table, combined
from pasd.io.table.dates import is_date
from pasd.io.table.folding import by_count, checked_period, time_axis
from pasd.io.table.layout import Layout
from pasd.io.table.roles import Roles, find_roles
from pasd.io.table.timeline import in_words, likely_step
from pasd.io.table.times import TIME_WORDS, times_in
from pasd.io.table.values import find_decimal, to_numbers


def read(path: Path, request: Request) -> Source:
    suffix = path.suffix.lower()
    if suffix == ".xlsx":
        return to_source(*workbook.load(path, request))
    if suffix == ".parquet":
        return to_source(*frames.load(path, request))
    return to_source(delimited.load(path, request), request)


def to_source(table: Table, request: Request) -> Source:
    request = replace(request, period=checked_period(request.period))
    roles = find_roles(table, request)
    values = [table.columns[number] for number in roles.values]
    decimal = find_decimal(table, values, request.decimal)
    readings = np.column_stack([to_numbers(table, column, decimal) for column in values])
    axes, remedy = _axes(table, roles, decimal, request)
    layout = Layout(
        table=table,
        axes=axes,
        values=roles.values,
        readings=readings,
        decimal=decimal,
        times=roles.times,
        date_format=request.date_format,
    )
    layout.check(remedy)

    names = [name for axis in axes for name in axis.names]
    labels = [labels for axis in axes for labels in axis.labels]
    if layout.has_column_axis:
        names.append("column")
        labels.append([column.name for column in values] if table.has_header else range(0))
    for number, name in enumerate(names):
        names[number] += "_" * names[:number].count(name)
    return Source(
        array=layout.array(),
        path=table.path,
        format="table",
        variable=None if layout.has_column_axis else values[0].name or None,
        axes=tuple(names) if table.has_header or request.period else (),
        labels={number: some for number, some in enumerate(labels) if isinstance(some, list)},
        _facts=_facts(layout, roles),
        _metadata=(layout,),
    )


def without_readings(source: Source, missing: Sequence[float]) -> Source:
    layout = metadata_of(source, Layout)
    assert layout
    single = np.array(missing, np.float32)  # as a Parquet file may hold -9999.9
    gaps = np.isin(layout.readings, [*missing, *single.tolist()])
    layout = replace(layout, readings=np.where(gaps, np.nan, layout.readings))
    array = in_chunks(layout.array()) if is_lazy(source.array) else layout.array()
    return replace(source, array=array, _metadata=(layout,))


def _axes(table: Table, roles: Roles, decimal: str, request: Request) -> tuple[list[Axis], str]:
    """The axes, and what to advise if their times turn out to repeat or to be scattered."""
    rows, times = len(table.lines), roles.times
    axes: dict[int, Axis] = {}
    for number in (n for n in roles.labels if not (times and n in times.forms)):
        other = times_in(table, number, Request(date_format=request.date_format))
        axes[number] = (
            axis_of_times(table, other) if other else axis_of_labels(table, number, decimal)
        )
    remedy = ""
    if times:
        series = combined((axis.places for axis in axes.values()), rows)
        first = min(times.forms, key=roles.labels.index)
        axes[first] = time_axis(table, times, series, request)
        if request.step is None:
            step = in_words(likely_step(times.wall, series))
            remedy = f"give a `step` such as {step!r} to average the readings near each time, "
    elif request.by_calendar:
        raise _undated(table, roles)
    if not axes:
        axes[-1] = axis_of_rows(rows)
    if not times and isinstance(request.period, int):
        timed = (
            n for n in roles.labels if table.columns[n].is_called(f"{TIME_WORDS}|t|step|frame")
        )
        number = next(timed, next(iter(axes)))
        axes[number] = by_count(table, axes[number], request.period)
    return [axes[number] for number in [*roles.labels, -1] if number in axes], remedy


def _undated(table: Table, roles: Roles) -> Refusal:
    if is_date(table.names[roles.values[-1]]):
        return Refusal(f"{table.path} has its dates in the header; give it a row for each date")
    column = table.columns[(roles.labels or [0])[0]]
    return Refusal(
        f"{table.path} has no column of dates, and {column.name!r} starts with "
        f"{column.texts[0][:40]!r}; give their `date_format`, name their column in `index`, "
        "or give `period` as a number of rows and no `step`"
    )


def _facts(layout: Layout, roles: Roles) -> dict[str, str]:
    table = layout.table
    kind = "wide" if layout.has_column_axis else "long"
    used = {*roles.labels, *roles.values}
    carried = [name or "(no name)" for n, name in enumerate(table.names) if n not in used]
    facts = {
        "layout": kind if table.has_header else "grid with no header",
        "rows": f"{len(table.lines):,}",
        **table.facts,
        "decimal mark": layout.decimal if table.is_text else "",
        "columns carried along": ", ".join(carried),
        "rows averaged": f"{layout.averaged:,}" if layout.averaged else "",
    }
    return {name: text for name, text in facts.items() if text}
