"""Stored values and what they mean: value = stored * scale_factor + add_offset, or missing."""

from collections.abc import Mapping
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np

from pasd._casting import nearest
from pasd._types import Array
from pasd.blocks.ondisk import is_lazy
from pasd.io.deferred import unpacked
from pasd.io.pieces import as_type, has_gaps, mapped
from pasd.io.source import Refusal, Source

_SCALING, _FILLS = ("scale_factor", "add_offset"), ("_FillValue", "missing_value")


@dataclass(frozen=True)
class Packing:
    """A stored type, and those of the CF conventions' attributes that go with it."""

    stored: np.dtype[Any]
    attributes: dict[str, Any] = field(default_factory=dict)

    @classmethod
    def of(cls, dtype: np.dtype[Any], attributes: Mapping[str, Any]) -> "Packing":
        numbers = {key: _numbers(attributes.get(key)) for key in _SCALING + _FILLS}
        own = {key: numbers[key][0] for key in _SCALING if numbers[key].size == 1}
        own |= {key: numbers[key].squeeze()[()] for key in _FILLS if numbers[key].size}
        if dtype.kind == "i" and str(attributes.get("_Unsigned")).lower() == "true":
            own["_Unsigned"] = "true"
        return cls(dtype.newbyteorder("="), {} if dtype.kind == "b" else own)

    @property
    def dtype(self) -> np.dtype[Any]:
        """NetCDF 3 has no unsigned types, so it marks signed ones that are to be read as such."""
        unsigned = "_Unsigned" in self.attributes
        return np.dtype(f"u{self.stored.itemsize}") if unsigned else self.stored

    @property
    def widest(self) -> np.dtype[Any]:
        """The type that unpacking gives, unless it leaves the values as they are."""
        if not self.attributes:
            return self.dtype
        scaling = (self.attributes[key] for key in _SCALING if key in self.attributes)
        return np.result_type(self.dtype, np.float32, *scaling)

    def unpack(self, stored: Array) -> Any:
        """May overwrite `stored`. Integers stay integers unless scaled or missing.

        A lazy array cannot be searched for gaps, so a fill value alone makes floats of it.
        """
        if is_lazy(stored):
            plain = self._scaling() == (1, 0) and not (
                self._fills().size and self.dtype.kind in "iu"
            )
            dtype = self.dtype if plain else self.widest
            return unpacked(stored, lambda chunk, _: self.unpack(chunk.copy()), dtype)
        values = np.asarray(stored, self.stored).view(self.dtype)
        fills, (scale, offset) = self._fills(), self._scaling()
        missing = np.isin(values, fills) if fills.size else np.False_
        if (scale, offset) == (1, 0) and not missing.any():
            return values
        values = values.astype(self.widest, copy=not values.flags.writeable)
        values[missing] = np.nan
        values *= scale
        values += offset
        return values

    def can_pack(self, array: Array) -> bool:
        if array.dtype.kind == "c" and self.dtype.kind != "c":
            return False
        return self.dtype.kind in "fc" or self._fills().size > 0 or not has_gaps(array)

    def pack(self, array: Array) -> Any:
        """Round and clip to the stored type, stepping aside from the values that mean missing."""
        return mapped(lambda piece, _: self._pack(piece), array, self.stored)

    def _pack(self, array: Array) -> Array:
        fills, (scale, offset) = self._fills(), self._scaling()
        if (scale, offset) != (1, 0):
            array = (array.astype(np.result_type(array, np.float64)) - offset) / (scale or 1)
        stored = nearest(array, self.dtype)
        if self.dtype.kind in "iu":
            for fill in fills.tolist():
                hit = stored == fill
                below, above = _free_neighbours(fill, fills.tolist(), np.iinfo(self.dtype))
                stored[hit] = np.where(array[hit] < fill, *np.array([below, above], self.dtype))
        elif self.dtype.kind == "f":
            hit = np.isin(stored, fills)
            stored[hit] = np.nextafter(stored[hit], (stored[hit] == 0).astype(self.dtype))
        if fills.size:
            stored[np.isnan(array)] = fills[0]
        return stored.view(self.stored)

    def decoding(self) -> dict[str, Any]:
        """The attributes to write, in which `_FillValue` must be one value of the stored type."""
        written, fills = dict(self.attributes), self._fills()
        if written.pop("_FillValue", None) is not None and fills.size:
            written["_FillValue"] = fills.view(self.stored)[0]
        return written

    def facts(self) -> dict[str, str]:
        if self._scaling() == (1, 0):
            return {}
        return {"stored as": "{}, times {:.6g}, plus {:.6g}".format(self.dtype, *self._scaling())}

    def _scaling(self) -> tuple[Any, Any]:
        return self.attributes.get("scale_factor", 1), self.attributes.get("add_offset", 0)

    def _fills(self) -> Array:
        """At the stored precision. One that the type cannot hold matches nothing."""
        fills = [fill for key in _FILLS for fill in _numbers(self.attributes.get(key)).tolist()]
        if self.dtype.kind in "iu":
            low, high = np.iinfo(self.stored).min, np.iinfo(self.dtype).max
            whole = [int(fill) for fill in fills if low <= fill <= high and fill == int(fill)]
            fills = [fill % (high + 1) for fill in whole] if self.dtype.kind == "u" else whole
        with np.errstate(over="ignore"):
            return np.array(fills, self.dtype)


def stored_like(array: Array, like: Source | None, packed: bool) -> tuple[Array, dict[str, Any]]:
    """The values to store and the attributes that decode them, for a format that has attributes."""
    packing = like._metadata.get("packing") if like and packed else None
    if isinstance(packing, Packing) and packing.can_pack(array):
        return packing.pack(array), packing.decoding()
    return typed_like(array, like, packed), {}


def typed_like(array: Array, like: Source | None, packed: bool) -> Any:
    """The values to store where there are no attributes. Gaps keep an array from being integers."""
    if like and packed and (packing := Packing.of(like.array.dtype, {})).can_pack(array):
        return packing.pack(array)
    return as_type(array, array.dtype.newbyteorder("="))


def single_or_double(path: Path, array: Array) -> Any:
    """For a format with only those two kinds of float."""
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise Refusal(f"{path.name} cannot hold {array.dtype}; convert to float64, or write .npy")
    return as_type(array, np.float32) if array.dtype == np.float16 else array


def _free_neighbours(fill: int, fills: list[int], limits: "np.iinfo[Any]") -> tuple[int, int]:
    """The nearest integers below and above that are not fill values; one twice, at a limit."""
    below = next((n for n in range(fill, limits.min - 1, -1) if n not in fills), None)
    above = next((n for n in range(fill, limits.max + 1) if n not in fills), None)
    free = [n for n in (below, above) if n is not None]
    return free[0], free[-1]


def _numbers(attribute: Any) -> Array:
    """Some writers store a number as text."""
    try:
        values = np.ravel([] if attribute is None else attribute)
        return values if values.dtype.kind in "iuf" else values.astype(str).astype(float)
    except ValueError:
        return np.empty(0)
