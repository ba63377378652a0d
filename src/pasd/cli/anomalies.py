"""`anomalies.csv`: the top events of a decomposition, in the input's own labels."""

import csv
import io
from collections.abc import Sequence
from typing import Any

import numpy as np

from pasd.anomaly.events import top_events
from pasd.cli.summary import Review
from pasd.io.table.spelling import as_text
from pasd.views.anomalies import IN_WORDS
from pasd.views.result_parts import Parts


def anomaly_table(review: Review) -> str:
    parts = review.parts
    assert parts.split
    axes = range(len(parts.shape))
    # Columns of a table that lie side by side need have nothing in common.
    named = {n for n, labels in parts.labels.items() if _are_names(labels)}
    ordered = [n for n in axes if n not in named or review.source.path.is_dir()]
    events = top_events(parts.split, parts.marked, review.found.scored, ordered)
    peaks = parts.cuts([tuple(slice(k, k + 1) for k in event.peak) for event in events])

    text = io.StringIO()
    # Quoted text stays in one cell, even if a spreadsheet splits at another separator.
    table = csv.writer(text, lineterminator="\n", quoting=csv.QUOTE_NONNUMERIC)
    table.writerow(map(as_text, _header(parts)))
    for event, (data, estimate, _) in zip(events, peaks, strict=True):
        expected = estimate.item() if event.expected is None else event.expected
        spans = [(n, corner[n]) for n in axes for corner in (event.first, event.last)]
        table.writerow(
            [
                *(as_text(parts.whole_label(n, event.peak[n])) for n in axes),
                *(_value(number, parts.estimate.dtype) for number in (data.item(), expected)),
                float(f"{event.score:.4g}"),
                IN_WORDS[event.cause],
                event.entries,
                *(as_text(parts.whole_label(n, position)) for n, position in spans),
            ]
        )
    return text.getvalue()


def _header(parts: Parts) -> list[str]:
    names = list(parts.names) or [f"axis_{n}" for n in range(len(parts.shape))]
    own = ["observed", "expected", "score", "kind", "entries"]
    own += [f"{name}_{end}" for name in names for end in ("from", "to")]
    return [f"{name}_label" if name in own else name for name in names] + own


def _are_names(labels: Sequence[Any]) -> bool:
    return isinstance(labels[0], str) and labels[0][:1].isalpha()


def _value(number: complex, dtype: np.dtype[Any]) -> float | str:
    """With no more digits than the result's precision has."""
    rounded = dtype.type(number if dtype.kind == "c" else number.real)
    return str(rounded) if dtype.kind == "c" else float(str(rounded))
