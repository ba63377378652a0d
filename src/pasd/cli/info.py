"""`pasd info`: what is read from a file, and the memory that a run needs."""

import json
from pathlib import Path
from typing import Any

import numpy as np
import typer

from pasd._types import Array
from pasd.blocks.ondisk import is_lazy, is_on_disk
from pasd.blocks.resources import available_memory, in_bytes, usable_cores
from pasd.cli.flags import Reading, Table, in_flags
from pasd.cli.inputs import read_input
from pasd.cli.tables import table_notes, without_padding
from pasd.cli.terminal import say
from pasd.io.request import Unreadable
from pasd.io.source import Source
from pasd.io.source_axes import warnings_of
from pasd.verbs import foreground, restore
from pasd.verbs.checks import memory
from pasd.verbs.checks.options import checked_settings
from pasd.verbs.checks.tensors import tensor_of_any_size

_MOST_SCANNED = 2**32  # bytes, of an array that is not in memory
_MOST_TILED = 10**10  # entries; the estimate for `restore` goes through all of its tiles
_NOT_READ = {"range": None, "missing_share": None}


def show_info(file: Path, reading: Reading, table: Table, as_json: bool) -> None:
    try:
        source, observed = read_input(file, reading, table)
    except MemoryError:  # which is when this command is most wanted
        source, observed = read_input(file, reading, table, lazy=True)
    except Unreadable as error:
        problem = in_flags(str(error))
        found = {"file": str(file), "format": "table", "details": error.facts, "problem": problem}
        rows = [("file", str(file)), ("format", "table"), *error.facts.items()]
        _show(found, [*rows, ("not yet an array", problem)], as_json)
        if (reading, table) != (Reading(), Table()):  # then the flags did not work
            raise
        return
    array = source.array
    too_large = (is_lazy(array) or is_on_disk(array)) and array.nbytes > _MOST_SCANNED
    facts: dict[str, Any] = {
        "file": str(source.path),
        "format": source.format,
        "variable": source.variable,
        "shape": array.shape,
        "dtype": array.dtype.name,
        "axes": source.axes,
        **(_NOT_READ if too_large else _values(array, observed)),
        "details": source._facts,
        **table_notes(source),
        "warnings": warnings_of(source),
        "memory_needed": _memory(array),
        "memory_available": available_memory(),
    }
    if facts["missing_share"]:
        facts["missing_share"] = without_padding(source, facts["missing_share"])
    _show(facts, _rows(source, facts), as_json)


def _show(facts: dict[str, Any], rows: list[tuple[str, str]], as_json: bool) -> None:
    if as_json:
        typer.echo(json.dumps(facts, indent=2))
        return
    width = max(len(name) for name, _ in rows)
    for name, text in rows:
        say(f"{name:<{width}}  {text}")


def _values(array: Array, observed: Array | None) -> dict[str, Any]:
    """The range and the share missing, a piece at a time, as the file may be only mapped."""
    low, high, present = np.inf, -np.inf, 0
    rows = max(2**22 // max(array[0].size, 1), 1) if array.ndim and array.size else 1
    for start in range(0, len(array) if array.ndim else 1, rows):
        part = slice(start, start + rows) if array.ndim else None
        piece = np.asarray(array[part])
        piece = piece.ravel() if observed is None else piece[np.asarray(observed[part])]
        present += int(np.sum(piece == piece))
        piece = (np.abs(piece) if piece.dtype.kind == "c" else piece)[np.isfinite(piece)]
        if piece.size:
            low, high = min(low, float(piece.min())), max(high, float(piece.max()))
    return {
        "range": [low, high] if low <= high else None,
        "missing_share": 1 - present / array.size if array.size else 0.0,
    }


def _memory(array: Array) -> dict[str, int]:
    """The bytes that each job needs beyond the input; none if the array suits no job."""
    try:
        tensor = tensor_of_any_size(array)
    except (TypeError, ValueError):
        return {}
    needed = {}
    for job, method in (("decompose", "auto"), ("decompose --method pasd", "pasd")):
        layout, settings = checked_settings(tensor.layout, method)
        needed[job] = memory.memory_needed(layout, tensor.dtype, method, settings)
    if array.size <= _MOST_TILED:
        needed["restore"] = restore.memory_needed(tensor, usable_cores())
    if array.ndim in (3, 4):
        needed["foreground"] = foreground.memory_needed(tensor)
    return needed


def _rows(source: Source, facts: dict[str, Any]) -> list[tuple[str, str]]:
    rows = [(name, facts[name]) for name in ("file", "format", "variable") if facts[name]]
    rows.append(("shape", f"{' x '.join(map(str, facts['shape']))}, {facts['dtype']}"))
    for axis, size in enumerate(facts["shape"] if source.axes else ()):
        labels = source.labels.get(axis, ())
        span = f", {labels[0]} to {labels[-1]}" if len(labels) else ""
        rows.append((f"axis {axis}", f"{source.axes[axis]}: {size}{span}"))
    if facts["range"]:
        rows.append(("range", "{:.6g} to {:.6g}".format(*facts["range"])))
    if facts["missing_share"] is None:
        rows.append(("range, missing", "not read, as the array is too large"))
    else:
        rows.append(("missing", f"{facts['missing_share']:.1%}"))
    rows += [*facts["details"].items(), *(("warning", text) for text in facts["warnings"])]
    if facts.get("suggested_flags"):
        rows.append(("try", f"{facts['suggested_flags']}, as the values repeat"))
    rows += [(f"memory for {job}", in_bytes(n)) for job, n in facts["memory_needed"].items()]
    return [*rows, ("memory available", in_bytes(facts["memory_available"]))]
