"""The attributes, axis names and labels that pass from a source to a self-describing file."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from datetime import date, time
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.io.arrays.variables import plain_name
from pasd.io.lazy_writing import as_type
from pasd.io.packing import Packing, typed_like
from pasd.io.source import Source, metadata_of

# True of the input only: a viewer that obeyed its valid range would hide a signed part.
_STALE = {
    *("valid_range", "valid_min", "valid_max", "actual_range", "unpacked_valid_range"),
    *("ancillary_variables", "least_significant_digit", "_FillValue", "_Unsigned", "_ChunkSizes"),
}
_OF_A_QUANTITY = {"units", "units_metadata", "standard_name"}
_PORTABLE = ("long_name", "standard_name", "units")
_SCALING, _FILLS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")


class CFMetadata(NamedTuple):
    """What HDF5, NetCDF and Zarr say of an array, by the CF conventions."""

    attributes: Mapping[str, Any]
    groups: Mapping[str, dict[Any, Any]]  # the attributes of those above it
    stored: np.dtype[Any]
    packing: Packing
    decoding: dict[str, Any]  # the attributes that state the packing

    def facts(self) -> dict[str, str]:
        own, packing = self.attributes, self.packing
        told = {key.replace("_", " "): text(own[key]) for key in _PORTABLE if key in own}
        if packing.is_scaled:
            scaling = f"times {packing.scale:.6g}, plus {packing.offset:.6g}"
            told["stored as"] = f"{packing.dtype}, {scaling}"
        return told


def describe(
    dtype: np.dtype[Any],
    attributes: Mapping[str, Any],
    groups: Mapping[str, dict[Any, Any]],
    ranged: bool = False,
) -> CFMetadata:
    """With `ranged`, numbers outside the valid range are missing."""
    stored = dtype = dtype.newbyteorder("=")
    given = {} if dtype.kind == "b" else attributes
    numbers = {key: _numbers(given.get(key)) for key in _SCALING + _FILLS}
    scaling = {key: numbers[key][0] for key in _SCALING if numbers[key].size == 1}
    decoding = scaling | {key: numbers[key].squeeze()[()] for key in _FILLS if numbers[key].size}
    fills = [fill for key in _FILLS for fill in numbers[key].tolist()]
    # NetCDF 3 has no unsigned types, so it marks signed ones that are to be read as such.
    if dtype.kind == "i" and str(given.get("_Unsigned")).lower() == "true":
        decoding["_Unsigned"], dtype = "true", np.dtype(f"u{stored.itemsize}")
        fills = [n + 256**stored.itemsize if np.iinfo(stored).min <= n < 0 else n for n in fills]
    scale, offset = scaling.get("scale_factor", 1), scaling.get("add_offset", 0)
    packing = Packing(dtype, scale, offset, tuple(fills))
    if ranged and dtype.kind in "iuf":
        packing = replace(packing, valid=_valid_range(given, stored, packing))
    decoded = decoding or packing.has_gaps
    precision = np.result_type(dtype, np.float32, *scaling.values()) if decoded else dtype
    return CFMetadata(attributes, groups, stored, replace(packing, precision=precision), decoding)


def _valid_range(
    attributes: Mapping[str, Any], stored: np.dtype[Any], packing: Packing
) -> tuple[Any, Any]:
    """As in netCDF4, a bound counts only if the stored type holds it exactly."""

    def bounds(key: str) -> list[Any]:
        given = _numbers(attributes.get(key))
        with np.errstate(all="ignore"):
            cast = given.astype(stored)
        if not np.array_equal(cast, given) or _are_unpacked(given, packing):
            return []
        return list(cast.view(packing.dtype))

    if len(both := bounds("valid_range")) != 2:
        both = [next(iter(bounds(key)), None) for key in ("valid_min", "valid_max")]
    limits = np.finfo(stored) if stored.kind == "f" else np.iinfo(packing.dtype)
    low, high = both
    return None if low == limits.min else low, None if high == limits.max else high


def _are_unpacked(bounds: Array, packing: Packing) -> bool:
    """Older archives bound packed integers by the values that they mean, given as floats."""
    if not (packing.is_scaled and packing.dtype.kind in "iu" and bounds.dtype.kind == "f"):
        return False
    limits = np.iinfo(packing.dtype)
    ends = np.array([limits.min, limits.max], float) * packing.scale + packing.offset
    return bool(np.all((ends.min() <= bounds) & (bounds <= ends.max())))


def stored_like(array: Array, like: Source | None, packed: bool) -> tuple[Any, dict[str, Any]]:
    """The numbers to store, and the attributes that decode them."""
    own = metadata_of(like, CFMetadata)
    if not (own and packed and own.packing.can_pack(array)):
        return typed_like(array, like, packed), {}
    decoding, marks = dict(own.decoding), own.packing.marks
    if decoding.pop("_FillValue", None) is not None and marks.size:
        decoding["_FillValue"] = marks.view(own.stored)[0]  # must be one, of the stored type
    return as_type(own.packing.pack(array), own.stored), decoding


def attributes_like(array: Array, like: Source | None, *formats: str) -> dict[str, Any]:
    """All of the source's if it is of one of `formats`, else those that mean the same anywhere."""
    if not like or not (own := metadata_of(like, CFMetadata)):
        return {}
    spent = _STALE | own.decoding.keys()
    kept = {key: value for key, value in own.attributes.items() if key not in spent}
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


def _numbers(attribute: Any) -> Array:
    """Some writers store a number as text."""
    try:
        values = np.ravel([] if attribute is None else attribute)
        return values if values.dtype.kind in "iuf" else values.astype(str).astype(float)
    except ValueError:
        return np.empty(0)


def _as_array(labels: Sequence[Any]) -> Array:
    if all(isinstance(label, int | float | np.number) for label in labels):
        return np.array(labels)
    if all(isinstance(x, date | np.datetime64) and not getattr(x, "tzinfo", None) for x in labels):
        return np.array(list(labels), "datetime64[us]")
    if all(hasattr(label, "calendar") for label in labels):  # cftime's dates
        return np.array(labels, object)
    return np.array([text(label) for label in labels], object)
