"""The attributes, axis names and labels that pass from a source to a self-describing file."""

from collections.abc import Mapping, Sequence
from datetime import date, time
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.io.packing import Packing
from pasd.io.source import Source
from pasd.io.variables import plain_name

# True of the input only: a viewer that obeyed its valid range would hide a signed part.
_STALE = {
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    *("ancillary_variables", "least_significant_digit", "_FillValue", "_Unsigned", "_ChunkSizes"),
}
_OF_A_QUANTITY = {"units", "units_metadata", "standard_name"}
_PORTABLE = ("long_name", "standard_name", "units")
_DESCRIBED = ("hdf5", "netcdf", "zarr")


def described(attributes: Mapping[str, Any], packing: Packing) -> dict[str, Any]:
    """What a reader leaves in `Source._metadata` for `attributes_like` and `stored_like`."""
    spent = _STALE | packing.attributes.keys()
    kept = {key: value for key, value in attributes.items() if key not in spent}
    return {"attributes": kept, "packing": packing}


def facts_of(attributes: Mapping[str, Any], packing: Packing) -> dict[str, str]:
    told = {key.replace("_", " "): text(attributes[key]) for key in _PORTABLE if key in attributes}
    return told | packing.facts()


def attributes_like(array: Array, like: Source | None, *formats: str) -> dict[str, Any]:
    """All of the source's if it is of one of `formats`, else those that mean the same anywhere."""
    if like is None or like.format not in _DESCRIBED:
        return {}
    kept = like._metadata["attributes"]
    if like.format not in formats:
        kept = {key: text(kept[key]) for key in _PORTABLE if key in kept}
    dropped = _OF_A_QUANTITY if array.dtype == bool else ()
    return {key: value for key, value in kept.items() if key not in dropped}


def axes_like(array: Array, like: Source | None, variable: str) -> list[str]:
    """A name for each axis that any format takes, unlike each other and the variable's."""
    given = like.axes if like else ()
    names = [variable]
    for axis in range(array.ndim):
        name = plain_name(given[axis] if axis < len(given) else "", f"dim_{axis}")
        while name in names:
            name += f"_{axis}"
        names.append(name)
    return names[1:]


def labels_like(array: Array, like: Source | None) -> dict[int, Array]:
    """The source's labels as arrays of numbers, of dates, or of text."""
    labels = like.labels if like else {}
    return {axis: _as_array(labels[axis]) for axis in labels if axis < array.ndim}


def as_labels(values: Array) -> list[Any]:
    """Python's own numbers, dates and text, which print as a person would write them."""
    if values.dtype.kind == "M":
        moments = values.astype("datetime64[us]").tolist()
        whole_days = all(moment and moment.time() == time() for moment in moments)
        return [moment.date() for moment in moments] if whole_days else list(moments)
    if values.dtype.kind == "f":
        return [float(str(value)) for value in values]  # 0.1, and not 0.10000000149
    return [text(label) if isinstance(label, bytes) else label for label in values.tolist()]


def text(value: Any) -> str:
    if isinstance(value, np.ndarray) and value.size == 1:
        value = value.item()
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _as_array(labels: Sequence[Any]) -> Array:
    if all(isinstance(label, int | float | np.number) for label in labels):
        return np.array(labels)
    if all(isinstance(x, date | np.datetime64) and not getattr(x, "tzinfo", None) for x in labels):
        return np.array(list(labels), "datetime64[us]")
    if all(hasattr(label, "calendar") for label in labels):  # cftime's dates
        return np.array(labels, object)
    return np.array([text(label) for label in labels], object)
