"""The three kinds of result, seen in one way: an input, an estimate of it, and marked entries."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, field
from datetime import time
from typing import Any, Literal, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.anomaly.split import Split
from pasd.blocks.pieces import computed
from pasd.views.thinning import Key, bare

_TITLES = {
    "decompose": ("Input", "Low-rank part", "Outliers"),
    "restore": ("Input", "Restored", "Changed"),
    "foreground": ("Input", "Background", "Moving objects"),
}
_SCORES = {
    "decompose": "anomaly score",
    "restore": "share of the observed entries replaced",
    "foreground": "share of the pixels in motion",
}
_LONGEST_LABEL = 80


class Cut(NamedTuple):
    """The same entries of each part, in memory and in double precision. NaN is missing."""

    data: Array
    estimate: Array
    marked: Array


@dataclass(frozen=True, kw_only=True, eq=False)
class Parts:
    """Nothing here is read until it is cut, and then only by basic slicing.

    The input is the sum of `terms`. `marked` and `distance` give their entries under a key; the
    root mean square of `distance` scores a slice, unless there is a `split` to give it an anomaly
    score. `ranks` has only the axes whose unfolding was given one, which a `tubal_rank` is not.
    `facts` are the figures of the run, in words; none of them takes a pass over the arrays.
    Along the axes that are `unlike`, such as a table's columns, each slice may have its own unit.
    """

    verb: Literal["decompose", "restore", "foreground"]
    terms: tuple[Any, ...]
    estimate: Any
    observed: Any
    marked: Callable[[Key], Any]
    distance: Callable[[Key], Any]
    facts: dict[str, str]
    split: Split | None = None
    ranks: dict[int, int] = field(default_factory=dict)
    tubal_rank: int | None = None
    history: Sequence[Any] = ()
    names: tuple[str, ...] = ()
    labels: Mapping[int, Sequence[Any]] = field(default_factory=dict)
    unlike: Sequence[int] = ()

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.estimate.shape)

    @property
    def long_axes(self) -> list[int]:
        return [axis for axis, length in enumerate(self.shape) if length > 1]

    @property
    def titles(self) -> tuple[str, str, str]:
        return _TITLES[self.verb]

    @property
    def score_title(self) -> str:
        return _SCORES[self.verb]

    def name(self, axis: int) -> str:
        return _shortened(self.names[axis]) if self.names else f"axis {axis}"

    def label(self, axis: int, index: int) -> str:
        return _shortened(self.whole_label(axis, index))

    def whole_label(self, axis: int, index: int) -> str:
        label = self.labels[axis][index] if axis in self.labels else index
        if isinstance(label, np.datetime64):
            label = np.datetime_as_string(label, unit="auto").replace("T", " ")
        elif isinstance(label, float | np.floating):
            label = f"{label:.{6 if isinstance(label, np.float32) else 12}g}"
        elif isinstance(label, time):
            label = label.isoformat("auto" if label.second or label.microsecond else "minutes")
        elif isinstance(label, bytes):
            label = label.decode(errors="replace")
        return str(label)

    def cuts(self, keys: Sequence[Key]) -> list[Cut]:
        """All in one computation, if the arrays are lazy."""
        return [_joined(*pieces) for pieces in computed([self._pieces(key) for key in keys])]

    def _pieces(self, key: Key) -> list[Any]:
        observed = True if self.observed is None else bare(self.observed)[key]
        terms = [bare(term)[key] for term in self.terms]
        return [terms, bare(self.estimate)[key], self.marked(key), observed]


def meaning(array: Any) -> dict[str, Any]:
    """The `names` and `labels` that an xarray DataArray carries."""
    dims = getattr(array, "dims", ())
    labels = {axis: array[dim].values for axis, dim in enumerate(dims) if dim in array.coords}
    return {"names": tuple(map(str, dims)), "labels": labels}


def crossed(sides: Sequence[int]) -> str:
    return " × ".join(map(str, sides))


def _shortened(text: str) -> str:
    """Its two ends, since labels that share a stem differ at the last."""
    half = _LONGEST_LABEL // 2
    return text if len(text) <= _LONGEST_LABEL else f"{text[:half]}…{text[1 - half :]}"


def _joined(terms: list[Array], estimate: Array, marked: Array, observed: Array) -> Cut:
    dtype = complex if np.iscomplexobj(estimate) else float
    with np.errstate(all="ignore"):
        total = np.ma.filled(sum(term.astype(dtype) for term in terms), np.nan)
    data = np.where(observed, total, np.nan)
    return Cut(data, estimate.astype(dtype), marked & ~np.isnan(data))
