"""A table is read in two steps: infer what each column is, and then lay the rows out by that."""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from pasd.io.request import Refusal, Request
from pasd.io.spelling import is_value
from pasd.io.table.axis import Axis, axis_of_labels, axis_of_rows, axis_of_times
from pasd.io.table.column import Table, combined, joined
from pasd.io.table.dates import is_date
from pasd.io.table.folding import by_count, time_axis
from pasd.io.table.layout import Layout
from pasd.io.table.roles import find_roles, value_names
from pasd.io.table.timeline import in_words, likely_step
from pasd.io.table.times import TIME_WORDS, Times, times_in
from pasd.io.table.values import find_decimal, readings_of

_EDGES = 60, 20  # the first and last columns of a wide table, among which its labels are sought
_MOST_LISTED = 12


class Schema(NamedTuple):
    """The numbers of the label and the value columns; the others are only carried along.

    Several value columns make a last axis. `times` are those of the time columns.
    """

    labels: list[int]
    values: list[int]
    times: Times | None
    decimal: str


def inferred(table: Table, request: Request) -> Schema:
    """Return the schema that the cells and the request imply."""
    plain = _plain_columns(table, request)
    kept = [number for number in range(len(table.columns)) if number not in plain]
    labels, values, times = find_roles(
        replace(table, columns=[table.columns[n] for n in kept]), request
    )
    labels, values = [kept[n] for n in labels], [kept[n] for n in values]
    if plain and not value_names(table, request):
        values = sorted([*values, *plain])
    times = times and replace(times, forms={kept[n]: form for n, form in times.forms.items()})
    decimal = find_decimal(table, [table.columns[n] for n in values], request.decimal)
    return Schema(labels, values, times, decimal)


def laid_out(table: Table, schema: Schema, request: Request) -> Layout:
    """Apply the schema: label columns become axes, and values fill the grid that they span."""
    values = [table.columns[number] for number in schema.values]
    readings = readings_of(table, values, schema.decimal, request.missing_numbers)
    axes, remedy = _axes(table, schema, request)
    layout = Layout(
        table=table,
        axes=axes,
        values=schema.values,
        readings=readings,
        decimal=schema.decimal,
        times=schema.times,
        date_format=request.date_format,
    )
    layout.check(remedy)
    return layout


def described(table: Table, schema: Schema | None) -> dict[str, str]:
    """Say what was taken for what."""
    facts, names = {"rows": f"{len(table.lines):,}", **table.facts}, table.names

    def listed(numbers: Sequence[int]) -> str:
        more = [f"… ({len(numbers):,} in all)"] * (len(numbers) > _MOST_LISTED)
        return ", ".join([names[n] or "(no name)" for n in numbers[:_MOST_LISTED]] + more)

    if schema is None:
        return facts | {"columns": listed(range(len(names)))}
    forms, used = schema.times.forms if schema.times else {}, {*schema.labels, *schema.values}
    kind = "wide" if len(schema.values) > 1 else "long"
    facts = {"layout": kind if table.has_header else "grid with no header", **facts}
    facts["decimal mark"] = schema.decimal if table.is_text else ""
    facts["time"] = ", ".join(f"{listed([n])} as {form}" for n, form in forms.items())
    facts["label columns"] = listed([n for n in schema.labels if n not in forms])
    facts["value columns"] = listed(schema.values) if table.has_header else ""
    facts["columns carried along"] = listed([n for n in range(len(names)) if n not in used])
    return {name: text for name, text in facts.items() if text}


def _plain_columns(table: Table, request: Request) -> set[int]:
    """Return the columns in the middle of a wide table that hold only numbers, and so values."""
    named = {*value_names(table, request), *(request.index or ())}
    middle = range(len(table.columns))[_EDGES[0] : -_EDGES[1]]
    columns = {n: table.columns[n] for n in middle if table.columns[n].name not in named}
    written = [n for n, column in columns.items() if column.name and not column.stores_numbers]
    cells = joined([columns[n] for n in written])
    fits = np.array([is_value(text) or text in cells.marks for text in cells.texts], bool)
    worded = ~fits[cells.codes].reshape(len(written), len(table.lines)).all(axis=1)
    unnamed = {n for n, column in columns.items() if table.has_header and not column.name}
    return set(columns) - set(np.array(written, int)[worded].tolist()) - unnamed


def _axes(table: Table, schema: Schema, request: Request) -> tuple[list[Axis], str]:
    """The axes, and what to advise if their times turn out to repeat or to be scattered."""
    rows, times = len(table.lines), schema.times
    axes: dict[int, Axis] = {}
    for number in (n for n in schema.labels if not (times and n in times.forms)):
        other = times_in(table, number, Request(date_format=request.date_format))
        axes[number] = (
            axis_of_times(table, other) if other else axis_of_labels(table, number, schema.decimal)
        )
    remedy = ""
    if times:
        series = combined((axis.places for axis in axes.values()), rows)
        first = min(times.forms, key=schema.labels.index)
        axes[first] = time_axis(table, times, series, request)
        if request.step is None:
            step = in_words(likely_step(times.wall, series))
            remedy = f"give a `step` such as {step!r} to average the readings near each time, "
    elif request.by_calendar:
        raise _undated(table, schema)
    if not axes:
        axes[-1] = axis_of_rows(rows)
    if not times and isinstance(request.period, int):
        timed = (
            n for n in schema.labels if table.columns[n].is_called(f"{TIME_WORDS}|t|step|frame")
        )
        number = next(timed, next(iter(axes)))
        axes[number] = by_count(table, axes[number], request.period)
    return [axes[number] for number in [*schema.labels, -1] if number in axes], remedy


def _undated(table: Table, schema: Schema) -> Refusal:
    if is_date(table.names[schema.values[-1]]):
        return Refusal(f"{table.path} has its dates in the header; give it a row for each date")
    column = table.columns[(schema.labels or [0])[0]]
    return Refusal(
        f"{table.path} has no column of dates, and {column.name!r} starts with "
        f"{column.texts[0][:40]!r}; give their `date_format`, name their column in `index`, "
        "or give `period` as a number of rows and no `step`"
    )
