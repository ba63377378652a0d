"""An array as a table, with a row for every combination of labels."""

import csv
import math
import re
from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import product
from pathlib import Path
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.io.source import Refusal, Source, metadata_of
from pasd.io.table.spelling import AMBIGUOUS, as_text

_MOST_CELLS = 100_000_000
_EXACT_INTEGER = 2**53
_ROWS_AT_ONCE = 10_000
_INNER_FORMULA = re.compile(r"[,;\t|] *[-=+@]")


@dataclass(frozen=True, kw_only=True)
class Layout:
    """What a table looks like, apart from its values. With no names it has no header."""

    index: list[str]
    values: list[str]
    spellings: list[list[str]]
    order: list[int]  # of the columns in the file, counted through `index` and then `values`
    separator: str = ","
    decimal: str = "."
    declared: bool = False  # it has a sep= line
    marked: bool = False  # it is not plain UTF-8, so its users' tools need a byte-order mark
    whole: bool = False


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if not shape or not 0 < math.prod(shape) <= _MOST_CELLS:
        raise Refusal(
            f"a {path.suffix} table holds at least one axis and 1 to {_MOST_CELLS:,} values, "
            f"not shape {shape}; write .npy instead"
        )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    if array.dtype.kind == "c":
        raise Refusal("a table cannot hold complex numbers; write .npy instead")
    if array.dtype.kind in "iu" and max(int(array.max()), -int(array.min())) > _EXACT_INTEGER:
        raise Refusal("a table cannot hold whole numbers past 2**53 exactly; write .npy instead")
    layout = _layout(path, array.shape, like)
    if packed and layout.whole and array.dtype.kind == "f":
        array = np.rint(array) + 0.0  # no negative zero
    rows = array.reshape(-1, len(layout.order) - len(layout.index))
    labels = product(*([as_text(label) for label in axis] for axis in layout.spellings))
    with path.open("w", encoding="utf-8-sig" if layout.marked else "utf-8", newline="") as file:
        if layout.declared:
            file.write(f"sep={layout.separator}\n")
        names = [as_text(name) for name in layout.index + layout.values]
        # A spreadsheet may split at another separator, and so find a formula inside a label.
        texts = "_".join(names + [label for axis in layout.spellings for label in axis])
        quoting: Any = csv.QUOTE_ALL if _INNER_FORMULA.search(texts) else csv.QUOTE_MINIMAL
        table = csv.writer(file, delimiter=layout.separator, lineterminator="\n", quoting=quoting)
        if names:
            table.writerow([names[number] for number in layout.order])
        for start in range(0, len(rows), _ROWS_AT_ONCE):
            for values in rows[start : start + _ROWS_AT_ONCE].tolist():
                cells = [*next(labels, ()), *(_spell(value, layout) for value in values)]
                table.writerow([cells[number] for number in layout.order])


def _spell(value: float, layout: Layout) -> str:
    if math.isnan(value):  # an empty cell would vanish between spaces, or with its whole row
        return "" if layout.index and layout.separator != " " else "NaN"
    text = repr(float(value)).removesuffix(".0").replace(".", layout.decimal)
    plain = layout.separator == "," and layout.decimal == "."
    return text + "0" if not plain and AMBIGUOUS.fullmatch(text) else text


def _layout(path: Path, shape: tuple[int, ...], like: Source | None) -> Layout:
    suffix = path.suffix.lower()
    separator = "\t" if suffix == ".tsv" else ","
    if like and like.array.shape == shape and (own := metadata_of(like, Layout)):
        if suffix in (like.path.suffix.lower(), ".txt"):
            return own
        return replace(own, separator=";" if separator == own.decimal else separator)
    index = [f"axis_{number}" for number in range(len(shape))]
    if like is not None and len({*like.axes[: len(shape)]} - {""}) == len(shape):
        index = list(like.axes[: len(shape)])
    value = like.variable if like is not None and like.variable else "value"
    while value in index or not any(map(str.isalpha, value)):
        value += "_value"
    labels = like.labels if like is not None else {}
    return Layout(
        index=index,
        values=[value],
        spellings=[_spellings(labels.get(axis, ()), side) for axis, side in enumerate(shape)],
        order=list(range(len(shape) + 1)),
        separator=separator,
    )


def _spellings(labels: Sequence[Any], side: int) -> list[str]:
    """Positions stand in for labels that do not tell the slices apart."""
    texts = [
        str(np.datetime_as_string(label, "auto") if isinstance(label, np.datetime64) else label)
        for label in labels
    ]
    texts = [text.replace("\r", "\n").strip() for text in texts]
    return texts if len({*texts} - {""}) == side else list(map(str, range(side)))
