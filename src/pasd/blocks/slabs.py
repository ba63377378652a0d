"""The interface that every solver is written against."""

import itertools
import math
from collections.abc import Callable, Iterable, MutableMapping, Sequence
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.blas import single_threaded_blas
from pasd.linalg.pages import concatenate_freeing, empty_off_heap
from pasd.linalg.sharing import even_slices

_SLAB_BYTES = 2**20  # a slab's arrays fit in cache together
_MIN_ROWS = 12  # any thinner, and products along mode 0 cost more in traffic than in flops
_ENOUGH_SLABS, _THINNEST = 12, 4  # but a slab's temporaries must stay small beside the tensor
_MIN_ENTRIES = 2**15  # less work than this does not repay waking a thread


class WorkerLost(ConnectionError):
    """A process that held slabs has gone, and they with it."""


class Scratch:
    """Work arrays that one thread reuses from slab to slab, so that they stay in cache."""

    def __init__(self) -> None:
        self._buffers: dict[str, Array] = {}

    def like(self, array: Array, name: str, dtype: DTypeLike | None = None) -> Array:
        """An uninitialised array of the same shape, valid until `name` is asked for again."""
        dtype = array.dtype if dtype is None else np.dtype(dtype)
        size = array.size * dtype.itemsize
        if name not in self._buffers or len(self._buffers[name]) < size:
            self._buffers[name] = empty_off_heap([size], np.uint8)
        return self._buffers[name][:size].view(dtype).reshape(array.shape)

    def clear(self) -> None:
        self._buffers.clear()


@dataclass
class Slab:
    """Consecutive rows along mode 0 of the tensor, and of a solver's state, by name.

    The tensor is "data": contiguous, read-only, and NaN where an entry is missing.
    """

    rows: slice
    arrays: MutableMapping[str, Array]
    scratch: Scratch

    def __getitem__(self, name: str) -> Array:
        return self.arrays[name]

    def __setitem__(self, name: str, array: Array) -> None:
        self.arrays[name] = array


class Slabs(Protocol):
    """A tensor cut along mode 0. Functions go to the slabs, and small results come back.

    `room` is the memory, in bytes, that those results and the solver's other matrices may take.
    """

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    room: int

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        """Call `function(slab, *arguments)` on each slab and `add` the results, in order."""

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        """Give each slab uninitialised arrays of its data's shape, and by default its type."""

    def release(self, *names: str) -> None:
        """Drop the named arrays."""

    def divide(self, unit: float) -> None:
        """From now on, "data" is in this unit."""

    def make_room(self, needed: bool) -> None:
        """While a solver's own arrays need the memory, do without what can be read again, and
        keep no scratch arrays between passes."""

    def all_cores(self) -> AbstractContextManager[None]:
        """Within this, large products between the passes are shared among this machine's cores."""

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        """Whole tensors, in the caller's axes, from the parts that `function` gives per slab.

        They may be lazy, so the slabs must not change after this.
        """


def visit_alone(
    function: Callable[..., Any], rows: slice, arrays: MutableMapping[str, Array], *arguments: Any
) -> Any:
    """Call the function on a slab outside any pass, from whatever thread or process."""
    with single_threaded_blas():
        return function(Slab(rows, arrays, Scratch()), *arguments)


def add(total: Any, part: Any) -> Any:
    """Add numbers and arrays, join lists, and descend into tuples and dicts. Reuses `total`."""
    if total is None:
        return part
    if isinstance(total, tuple):
        return tuple(itertools.starmap(add, zip(total, part, strict=True)))
    if isinstance(total, dict):
        return {key: add(value, part[key]) for key, value in total.items()}
    total += part
    return total


def add_all(parts: Iterable[Any]) -> Any:
    total = None
    for part in parts:
        total = add(total, part)
        del part  # or it would stay while the next is made
    return total


def joined(total: Any) -> Array:
    """Return what `sum` gave as one array: the slabs' rows if that was a list, else their sum."""
    return concatenate_freeing(total) if isinstance(total, list) else total


def cut_rows(shape: tuple[int, ...], itemsize: int, workers: int) -> list[list[slice]]:
    """The rows of each slab, for each worker that the tensor is large enough to keep busy."""
    entries = math.prod(shape)
    workers = max(min(workers, shape[0], entries // _MIN_ENTRIES), 1)
    most = max(shape[0] // _MIN_ROWS, min(_ENOUGH_SLABS, shape[0] // _THINNEST))
    wanted = min(entries * itemsize // _SLAB_BYTES, most)
    each = max(wanted // workers, 1)
    rows = even_slices(shape[0], workers * each)
    return [rows[share] for share in even_slices(len(rows), workers)]


def is_data(values: Array, observed: Array | None, dtype: DTypeLike) -> bool:
    """Whether the caller's values can be a slab's "data" as they lie."""
    laid_out = values.dtype == dtype and values.flags.c_contiguous and values.flags.aligned
    return laid_out and observed is None and not np.ma.is_masked(values)


def as_data(
    values: Array, observed: Array | None, dtype: DTypeLike, out: Array | None = None
) -> Array:
    """The caller's values in the form of a slab's "data". A copy, if one is needed, is in `out`."""
    data = np.asarray(np.ma.getdata(values))
    if not is_data(values, observed, dtype):
        out = np.empty(data.shape, dtype) if out is None else out
        np.copyto(out, data, "unsafe")
        data = out
        if np.ma.is_masked(values):
            np.putmask(data, np.ma.getmask(values), np.nan)
        if observed is not None:
            np.putmask(data, np.logical_not(observed), np.nan)
    data = data.view()
    data.flags.writeable = False
    return data


def divided(data: Array, unit: float, out: Array | None = None) -> Array:
    """A slab's "data" in this unit. What overflows is infinite."""
    if unit == 1:
        return data
    with np.errstate(over="ignore"):
        return as_data(np.divide(data, unit, out=out), None, data.dtype)
