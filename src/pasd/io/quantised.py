"""Numbers as an imaging file stores them: a type, a scale and a value for "no data"."""

from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._casting import nearest
from pasd._types import Array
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

    def decode(self, path: Path) -> Array:
        stored = self.stored.astype(self.stored.dtype.newbyteorder("="), copy=False)
        missing = self._is_fill(stored)
        if not (self.is_scaled or missing.any()):
            return stored
        dtype = np.result_type(stored, np.float64 if self.is_scaled else np.float32)
        require_room(path, stored.shape, dtype)
        values = stored.astype(dtype)
        values[missing] = np.nan
        values *= self.slope
        values += self.intercept
        return values

    def encode(self, path: Path, values: Array) -> Array | None:
        """Round and clip to what can be stored. None if there is no way to store a gap."""
        dtype, missing = self.stored.dtype.newbyteorder("="), np.isnan(values)
        marks_gaps = self.fill is not None and (dtype.kind in "fc" or _holds(dtype, self.fill))
        if values.shape != self.stored.shape or (values.dtype.kind == "c" and dtype.kind != "c"):
            return None
        if dtype.kind in "biu" and missing.any() and not marks_gaps:
            return None
        if values.dtype == dtype and not (self.is_scaled or marks_gaps):
            return values
        wide = values.astype(np.result_type(values, np.float64))
        levels = (wide - self.intercept) / np.where(self.slope == 0, 1, self.slope)
        stored = nearest(levels, dtype)
        if marks_gaps:
            if dtype.kind in "iu":  # a real value must not turn into a gap
                self._step_off_fill(stored, levels)
            stored[missing] = self._typed_fill(dtype)
        np.copyto(stored, self.stored, where=values == self.decode(path))
        return stored

    def _typed_fill(self, dtype: np.dtype[Any]) -> Any:
        with np.errstate(over="ignore"):
            return np.array(self.fill).astype(dtype)

    def _is_fill(self, stored: Array) -> Any:
        if self.fill is None or not (stored.dtype.kind in "fc" or _holds(stored.dtype, self.fill)):
            return np.False_
        return stored == self._typed_fill(stored.dtype)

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
        elif array.dtype == own.stored.dtype and not np.any(array == own.fill):
            fill = own.fill
    return Quantised(array, fill=fill, as_source=False)


def exactly_as(array: Array, dtypes: tuple[DTypeLike, ...]) -> Array | None:
    """The array in its own type if that is listed, or else in the first that changes no value."""
    native = array.dtype.newbyteorder("=")
    if native in dtypes:
        return array.astype(native, copy=False)
    for dtype in (np.dtype(name) for name in dtypes):
        if "buifc".index(dtype.kind) < "buifc".index(native.kind):
            continue
        with np.errstate(all="ignore"):
            cast = array.astype(dtype)
            back = (cast if native.kind == "c" else cast.real).astype(native)
        if np.array_equal(cast, array, equal_nan=True) and np.array_equal(back, array, True):
            return cast
    return None


def require_exact(path: Path, array: Array, dtypes: tuple[DTypeLike, ...]) -> Array:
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
