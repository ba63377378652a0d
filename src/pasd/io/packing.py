"""Stored numbers and the values that they mean: value = stored * scale + offset, or missing."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np

from pasd._casting import nearest
from pasd._types import Array
from pasd.blocks.ondisk import is_lazy
from pasd.io.lazy_reading import map_regions
from pasd.io.lazy_writing import Region, anywhere, as_type, mapped
from pasd.io.request import require_room
from pasd.io.source import Source, metadata_of


@dataclass(frozen=True, eq=False)
class Packing:
    """`scale` and `offset` may be arrays, with a number for each band.

    `fills` mark the gaps, and so do stored numbers below or above the `valid` ones.
    """

    dtype: np.dtype[Any]
    scale: Any = 1.0
    offset: Any = 0.0
    fills: tuple[float, ...] = ()
    precision: np.dtype[Any] | None = None  # of the values, if the file implies one
    valid: tuple[Any, Any] = (None, None)

    def __post_init__(self) -> None:
        object.__setattr__(self, "dtype", self.dtype.newbyteorder("="))

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.scale != 1) or np.any(self.offset != 0))

    @property
    def marks(self) -> Array:
        """The fill values in the stored type. One that it cannot hold matches nothing."""
        fills = () if self.dtype.kind == "b" else self.fills
        if self.dtype.kind in "iu":
            limits = np.iinfo(self.dtype)
            fills = tuple(int(n) for n in fills if limits.min <= n <= limits.max and n == int(n))
        with np.errstate(over="ignore"):
            return np.array(fills, self.dtype)

    @property
    def widest(self) -> np.dtype[Any]:
        """The type that unpacking gives, unless it leaves the numbers as they are."""
        if self.precision is not None:
            return self.precision
        return np.result_type(self.dtype, np.float64 if self.is_scaled else np.float32)

    @property
    def has_gaps(self) -> bool:
        """Whether any stored number could mean missing."""
        return bool(self.marks.size) or any(bound is not None for bound in self.valid)

    def alters(self, stored: Array) -> bool:
        return self.is_scaled or any(gaps.any() for gaps in self._gaps(stored))

    def _gaps(self, stored: Array) -> Iterator[Array]:
        yield from (stored == mark for mark in self.marks)
        for beyond, bound in zip((np.less, np.greater), self.valid, strict=True):
            if bound is not None:
                yield beyond(stored, bound)

    def unpack(self, stored: Any, overwrite: bool = False) -> Any:
        """Integers stay integers unless scaled or missing.

        A lazy array cannot be searched for gaps, so a fill value alone makes floats of it.
        """
        if is_lazy(stored):
            keeps_floats = self.dtype.kind in "fc" and self.precision is not None
            widened = self.is_scaled or (self.has_gaps and not keeps_floats)
            dtype = self.widest if widened else self.dtype
            return map_regions(self.unpack_at, stored, dtype)
        stored = np.asarray(stored, self.dtype)
        if not self.alters(stored):
            return stored
        values = stored.astype(self.widest, copy=not (overwrite and stored.flags.writeable))
        for gaps in self._gaps(stored):
            values[gaps] = np.nan
        values *= self.scale
        values += self.offset
        return values

    def unpack_at(self, chunk: Array, region: Region) -> Any:
        return self._within(region).unpack(chunk)

    def can_pack(self, values: Array) -> bool:
        if values.dtype.kind == "c" and self.dtype.kind != "c":
            return False
        holds_gaps = self.dtype.kind in "fc" or self.marks.size > 0
        return holds_gaps or values.dtype.kind != "f" or not anywhere(np.isnan, values)

    def pack(self, values: Array) -> Any:
        """Round and clip to the stored type, stepping aside from the numbers that mean missing."""
        if values.dtype == self.dtype and not (self.is_scaled or self.marks.size):
            return values
        return mapped(lambda piece, at: self._within(at)._rounded(piece), values, self.dtype)

    def _within(self, region: Region) -> "Packing":
        def cut(bands: Any) -> Any:
            parts = zip(region[len(region) - np.ndim(bands) :], np.shape(bands), strict=True)
            return np.asarray(bands)[tuple(part if n > 1 else slice(None) for part, n in parts)]

        return replace(self, scale=cut(self.scale), offset=cut(self.offset))

    def _rounded(self, values: Array) -> Array:
        levels, marks = values, self.marks
        if self.is_scaled:
            wide = values.astype(np.result_type(values, np.float64))
            levels = (wide - self.offset) / np.where(self.scale == 0, 1, self.scale)
        stored = nearest(levels, self.dtype)
        if self.dtype.kind in "iu":
            for mark in marks.tolist():
                hit = stored == mark
                stored[hit] = np.where(levels[hit] < mark, *_free_neighbours(mark, marks))
        elif marks.size:
            hit, real = np.isin(stored, marks), stored.real
            real[hit] = np.nextafter(real[hit], (real[hit] == 0).astype(real.dtype))
        if marks.size:
            stored[np.isnan(values)] = marks[0]
        return stored


@dataclass(frozen=True, eq=False)
class Packed:
    """A scan's stored numbers. Its source keeps them, to store an unchanged value as it was."""

    stored: Array
    packing: Packing
    as_source: bool = True  # so what the source says of its stored numbers holds for these

    @property
    def fill(self) -> float | None:
        return next(iter(self.packing.fills), None)

    def unpack(self, path: Path) -> Any:
        if not is_lazy(self.stored) and self.packing.alters(self.stored):
            require_room(path, self.stored.shape, self.packing.widest)
        return self.packing.unpack(self.stored)


def packed_like(path: Path, array: Array, like: Source | None, packed: bool, format: str) -> Packed:
    """What a writer of scans in `format` is to store. Another format's scale is not taken over."""
    own = metadata_of(like, Packed) if like and like.format == format else None
    if like and packed and array.shape == like.array.shape:
        model = own or Packed(like.array, Packing(like.array.dtype))
        if model.packing.can_pack(array):
            stored = model.packing.pack(array)
            if stored is not array and isinstance(stored, np.ndarray) and not is_lazy(model.stored):
                np.copyto(stored, model.stored, where=array == model.unpack(path))
            return Packed(stored, model.packing)
    fills: tuple[float, ...] = ()
    if own and own.fill is not None:
        if array.dtype.kind == "f":
            fills = (np.nan,)  # the source's marker, often 0, may be a true value of a part
        elif array.dtype == own.stored.dtype and not anywhere(lambda x: x == own.fill, array):
            fills = own.packing.fills
    return Packed(array, Packing(array.dtype, fills=fills), as_source=False)


def typed_like(array: Array, like: Source | None, packed: bool) -> Any:
    """What to store where there is no scale or fill. Gaps keep an array from being integers."""
    if like and packed and (packing := Packing(like.array.dtype)).can_pack(array):
        return packing.pack(array)
    return as_type(array, array.dtype.newbyteorder("="))


def _free_neighbours(mark: int, marks: Array) -> Array:
    """The nearest integers below and above that are not marks; one twice, at a limit."""
    limits, taken = np.iinfo(marks.dtype), marks.tolist()
    below = next((n for n in range(mark, limits.min - 1, -1) if n not in taken), None)
    above = next((n for n in range(mark, limits.max + 1) if n not in taken), None)
    free = [n for n in (below, above) if n is not None]
    return np.array([free[0], free[-1]], marks.dtype)
