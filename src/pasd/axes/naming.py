"""The roles that the names and labels of axes declare."""

import re
from collections.abc import Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np

from pasd.axes.description import Axes, Role

# Names of time, from the slowest to the fastest. A fold has at most one of each.
_TIMES = (
    "year|period",
    "month|quarter",
    "week",
    "day|date|weekday|day_?of_?(week|year)",
    "t|time|datetime|timestamp|frames?|volume|hour",
    "minute|time_of_.*",
)
_SPACE = re.compile(r"[xyz]|lat(itude)?|lon(gitude)?|height|width|depth|line|slice")
_CHANNELS = re.compile(r"bands?|channels?|sample|page|file")  # named or not, they may share a unit


def described(
    shape: tuple[int, ...], names: Sequence[str], labels: Mapping[int, Sequence[Any]]
) -> Axes:
    """Return the description of the axes, with the roles that `names` and `labels` declare."""
    words = [name.strip().lower() for name in names] or [""] * len(shape)
    levels = {n: k for n, word in enumerate(words) if (k := _time_level(word, labels.get(n)))}
    first_of_each = {level: axis for axis, level in reversed(levels.items())}
    timeline = tuple(axis for _, axis in sorted(first_of_each.items()))

    def role(axis: int) -> Role:
        if axis in timeline:
            return Role.TIME
        if axis in levels or _SPACE.fullmatch(words[axis]):
            return Role.SPACE
        named = _are_names(labels.get(axis, ())) and not _CHANNELS.fullmatch(words[axis])
        return Role.VARIABLES if named else Role.UNKNOWN

    roles = tuple(map(role, range(len(shape))))
    return Axes(shape=shape, roles=roles, names=tuple(names), labels=labels, timeline=timeline)


def xarray_axes(array: Any) -> Axes:
    """Return the description of a DataArray's axes. Any other array has no names."""
    dims = getattr(array, "dims", ())
    labels = {axis: array[dim].values for axis, dim in enumerate(dims) if dim in array.coords}
    return described(array.shape, tuple(map(str, dims)), labels)


def _time_level(word: str, labels: Sequence[Any] | None) -> int:
    """Return an axis's place in `_TIMES`, from 1, or 0 if it is not one of time."""
    first = labels[0] if labels is not None and len(labels) else None
    if not any(re.fullmatch(names, word) for names in _TIMES):
        is_date = isinstance(first, date | np.datetime64) or hasattr(first, "to_timestamp")
        word = "date" if is_date else "time" if isinstance(first, time | np.timedelta64) else ""
    return next((n for n, names in enumerate(_TIMES, 1) if re.fullmatch(names, word)), 0)


def _are_names(labels: Sequence[Any]) -> bool:
    """Return whether the labels are words. Numbers and dates, even as text, may have an order."""
    texts = (" ".join(map(str, one)) if isinstance(one, tuple) else one for one in labels[:100])
    return any(isinstance(text, str) and any(map(str.isalpha, text)) for text in texts)
