"""Numbers as an imaging file stores them: a type, a scale and a value for "no data"."""

from dataclasses import dataclass, replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._casting import nearest
from pasd._types import Array
from pasd.blocks.ondisk import is_lazy
from pasd.io.deferred import unpacked
from pasd.io.pieces import Region, anywhere, as_type, has_gaps, mapped
from pasd.io.source import Refusal, Source, require_room


@dataclass(frozen=True, eq=False)
class Quantised:
    """Values are `stored * slope + intercept`, and missing where `stored` equals `fill`."""

    stored: Array
    slope: Any = 1.0
    intercept: Any = 0.0
    fill: float | None = None
    as_source: bool = True  # so what the source says of its stored numbers holds for these

    @property
    def is_scaled(self) -> bool:
        return bool(np.any(self.slope != 1) or np.any(self.intercept != 0))

    def decode(self, path: Path) -> Any:
        """A lazy array cannot be searched for gaps, so a fill value alone makes floats of it."""
        if is_lazy(self.stored):
            blank = self._blank()
            dtype = self._widest if self.is_scaled or self._marks_gaps else blank.stored.dtype
            return unpacked(
                self.stored,
                lambda chunk, region: replace(blank._within(region), stored=chunk).decode(path),
                dtype.newbyteorder("="),
            )
        stored = self.stored.astype(self.stored.dtype.newbyteorder("="), copy=False)
        missing = self._is_fill(stored)
        if not (self.is_scaled or missing.any()):
            return stored
        require_room(path, stored.shape, self._widest)
        values = stored.astype(self._widest)
        values[missing] = np.nan
        values *= self.slope
        values += self.intercept
        return values

    def encode(self, path: Path, values: Array) -> Any:
        """Round and clip to what can be stored. None if there is no way to store a gap."""
        dtype = self.stored.dtype.newbyteorder("=")
        if values.shape != self.stored.shape or (values.dtype.kind == "c" and dtype.kind != "c"):
            return None
        if dtype.kind in "biu" and not self._marks_gaps and has_gaps(values):
            return None
        if values.dtype == dtype and not (self.is_scaled or self._marks_gaps):
            return values
        blank = self._blank()
        stored = mapped(lambda piece, region: blank._within(region)._round(piece), values, dtype)
        if isinstance(stored, np.ndarray) and not is_lazy(self.stored):
            np.copyto(stored, self.stored, where=values == self.decode(path))
        return stored

    @property
    def _marks_gaps(self) -> bool:
        dtype = self.stored.dtype
        return self.fill is not None and (dtype.kind in "fc" or _holds(dtype, self.fill))

    @property
    def _widest(self) -> np.dtype[Any]:
        return np.result_type(self.stored.dtype, np.float64 if self.is_scaled else np.float32)

    def _blank(self) -> "Quantised":
        """With no values, so that it is small enough to go with every task."""
        return replace(self, stored=np.empty(0, self.stored.dtype))

    def _within(self, region: Region) -> "Quantised":
        """The scale may differ from band to band."""

        def cut(scale: Any) -> Any:
            parts = zip(region[len(region) - np.ndim(scale) :], np.shape(scale), strict=True)
            return np.asarray(scale)[tuple(part if n > 1 else slice(None) for part, n in parts)]

        return replace(self, slope=cut(self.slope), intercept=cut(self.intercept))

    def _round(self, values: Array) -> Array:
        dtype = self.stored.dtype.newbyteorder("=")
        wide = values.astype(np.result_type(values, np.float64))
        levels = (wide - self.intercept) / np.where(self.slope == 0, 1, self.slope)
        stored = nearest(levels, dtype)
        if self._marks_gaps:
            if dtype.kind in "iu":  # a real value must not turn into a gap
                self._step_off_fill(stored, levels)
            stored[np.isnan(values)] = self._typed_fill(dtype)
        return stored

    def _typed_fill(self, dtype: np.dtype[Any]) -> Any:
        with np.errstate(over="ignore"):
            return np.array(self.fill).astype(dtype)

    def _is_fill(self, stored: Array) -> Any:
        return stored == self._typed_fill(stored.dtype) if self._marks_gaps else np.False_

    def _step_off_fill(self, stored: Array, levels: Array) -> None:
        limits, fill = np.iinfo(stored.dtype), int(self._typed_fill(stored.dtype))
        above = fill + 1 if fill < limits.max else fill - 1
        below = fill - 1 if fill > limits.min else fill + 1
        clash = stored == fill
        stored[clash & (levels >= fill)] = above
        stored[clash & (levels < fill)] = below


def to_store(
    path: Path, array: Array, like: Source | None, packed: bool, own_format: str
) -> Quantised:
    """What a writer of `own_format` is to store. Another format's scale is not taken over."""
    own: Quantised | None = None
    if like and like.format == own_format:
        own = like._metadata["quantised"]
    if like and packed:
        model = own or Quantised(like.array)
        if (stored := model.encode(path, array)) is not None:
            return Quantised(stored, model.slope, model.intercept, model.fill)
    fill = None
    if own and own.fill is not None:
        if array.dtype.kind == "f":
            fill = np.nan  # the source's marker, often 0, may be a true value of a part
        elif array.dtype == own.stored.dtype and not anywhere(
            lambda piece: piece == own.fill, array
        ):
            fill = own.fill
    return Quantised(array, fill=fill, as_source=False)


def exactly_as(array: Array, dtypes: tuple[DTypeLike, ...]) -> Any:
    """The array in its own type if that is listed, or else in the first that changes no value."""
    native = array.dtype.newbyteorder("=")
    if native in dtypes:
        return as_type(array, native)
    for dtype in (np.dtype(name) for name in dtypes):
        if "buifc".index(dtype.kind) < "buifc".index(native.kind):
            continue
        if native.kind == "b" or not anywhere(partial(_is_changed_by, dtype), array):
            return as_type(array, dtype)
    return None


def _is_changed_by(dtype: np.dtype[Any], array: Array) -> bool:
    with np.errstate(all="ignore"):
        cast = array.astype(dtype)
        back = (cast if array.dtype.kind == "c" else cast.real).astype(array.dtype)
    return not (np.array_equal(cast, array, equal_nan=True) and np.array_equal(back, array, True))


def require_exact(path: Path, array: Array, dtypes: tuple[DTypeLike, ...]) -> Any:
    cast = exactly_as(array, dtypes)
    if cast is None:
        raise Refusal(f"{path.name} cannot hold these {array.dtype} values exactly; write .npy")
    return cast


def require_bytes(path: Path, promised: int, held: int) -> None:
    if promised > held:
        raise Refusal(
            f"{path} is truncated: its header promises {promised:,} bytes and it holds at most "
            f"{held:,}; copy or export it again"
        )


def _holds(dtype: np.dtype[Any], value: float) -> bool:
    if dtype.kind not in "iu" or not float(value).is_integer():
        return False
    return bool(np.iinfo(dtype).min <= value <= np.iinfo(dtype).max)
