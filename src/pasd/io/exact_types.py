"""A type that a format has, and that changes no value of the array."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.io.lazy_writing import anywhere, as_type
from pasd.io.request import Refusal

USUAL_DTYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "u8", "i8", "f4", "f8", "c8", "c16")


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


def require_exact(path: Path, array: Array, dtypes: tuple[DTypeLike, ...]) -> Any:
    cast = exactly_as(array, dtypes)
    if cast is None:
        raise Refusal(f"{path.name} cannot hold these {array.dtype} values exactly; write .npy")
    return cast


def single_or_double(path: Path, array: Array) -> Any:
    """For a format with only those two kinds of float."""
    if array.dtype.kind in "fc" and np.finfo(array.dtype).bits > 64:
        raise Refusal(f"{path.name} cannot hold {array.dtype}; convert to float64, or write .npy")
    return as_type(array, np.float32) if array.dtype == np.float16 else array


def _is_changed_by(dtype: np.dtype[Any], array: Array) -> bool:
    with np.errstate(all="ignore"):
        cast = array.astype(dtype)
        back = (cast if array.dtype.kind == "c" else cast.real).astype(array.dtype)
    return not (np.array_equal(cast, array, equal_nan=True) and np.array_equal(back, array, True))
