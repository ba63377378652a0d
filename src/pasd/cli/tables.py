"""What the commands say of a table, in its own terms. Other formats need no pandas for it."""

import math
from collections.abc import Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from pasd.io.source import Source, metadata_of

if TYPE_CHECKING:
    from pasd.io.table.layout import Layout


def layout_of(source: Source) -> "Layout | None":
    if source.format != "table":
        return None
    from pasd.io.table.layout import Layout

    return metadata_of(source, Layout)


def table_notes(source: Source) -> dict[str, Any]:
    """For the summary: how many rows were averaged, and the flags that would fold the table."""
    if not (layout := layout_of(source)):
        return {}
    from pasd.io.table.rhythm import evident_period

    period, step = evident_period(layout) or (None, None)
    flags = period and f"--period {period}" + (f" --step {step}" if step else "")
    return {"rows_averaged": layout.averaged, "suggested_flags": flags}


def without_padding(source: Source, missing_share: float) -> float:
    """The share missing of the table itself: what only pads a period was never there to miss."""
    if not (layout := layout_of(source)):
        return missing_share
    present = round((1 - missing_share) * math.prod(layout.shape))
    return 1 - present / (layout.real_cells * len(layout.values))


def in_sentences(notes: dict[str, Any]) -> list[str]:
    sentences = []
    if count := notes.get("rows_averaged"):
        sentences.append(f"{count:,} rows share their time with another, and were averaged.")
    if flags := notes.get("suggested_flags"):
        period = flags.split()[1]
        sentences.append(f"The values follow the {period}: {flags} may give a better result.")
    return sentences


def unordered_axes(layout: "Layout") -> list[int]:
    """The array's axes of names, whose slices need share neither a unit nor a neighbour's fault."""
    ordered = [axis.ordered for axis in layout.axes for _ in axis.names]
    ordered += [not layout.table.has_header] * layout.has_column_axis
    return [number for number, is_ordered in enumerate(ordered) if not is_ordered]


def own_labels(layout: "Layout", entry: Sequence[int]) -> list[tuple[str, str]]:
    """The names and cells of the label columns at this entry, and the name of its value column."""
    positions, table, found = iter(entry), layout.table, []
    for axis in layout.axes:
        at = np.ravel_multi_index([next(positions) for _ in axis.names], axis.sides)
        found += [(table.names[n] or "row", texts[at]) for n, texts in axis.spellings.items()]
        found += [("row", str(at))] * (not axis.spellings)
    if layout.has_column_axis:
        found.append(("column", table.names[layout.values[entry[-1]]] or str(entry[-1])))
    return found
