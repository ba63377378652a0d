"""What readers make their Dask arrays of. Tasks open the file themselves, by its absolute path."""

import math
from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

import numpy as np

from pasd._types import Array
from pasd.blocks.ondisk import Reopened, in_chunks
from pasd.blocks.resources import in_bytes
from pasd.io.lazy_writing import Region
from pasd.io.request import Refusal

ReadFrames = Callable[[list[int]], Iterable[tuple[str, Array]]]
# Past a million chunks, Dask's graph would fill the memory before a value was read. A file of a few
# kilobytes can declare as many, since chunks that were never written take no room.
MOST_BYTES = 32 * 10**12


def bounded(path: Path, stored: Any, chunked: Callable[[Any], Any]) -> Any:
    """`chunked(stored)`, or past the limit one chunk of that shape and type, never to be read."""
    size = math.prod(stored.shape) * stored.dtype.itemsize
    if size <= MOST_BYTES:
        return chunked(stored)
    message = (
        f"{path} holds an array of {in_bytes(size)}, and at most {in_bytes(MOST_BYTES)} can be "
        "read; check that its header is sound, or save a part of it in another file"
    )
    return in_chunks(Reopened(stored.shape, stored.dtype, partial(_refuse, message)), stored.shape)


def map_regions(function: Callable[[Array, Region], Array], array: Any, dtype: Any) -> Any:
    """`function(values, their region)` for each chunk, all in one type whatever they hold."""
    meta = np.empty((0,) * array.ndim, dtype)
    return array.map_blocks(_map_chunk, function, dtype, dtype=dtype, meta=meta)


def stack(path: Path, numbers: Array, shape: tuple[int, ...], dtype: Any, read: ReadFrames) -> Any:
    """A frame of this shape for each of `numbers`. `read(rising numbers)` names and yields them."""
    frames = partial(_read_frames, path, numbers, shape, dtype, read)
    source = Reopened((*numbers.shape, *shape), np.dtype(dtype), frames)
    return in_chunks(source, (1,) * numbers.ndim + shape)


def joined(parts: list[Any], axis: int) -> Any:
    """Lazy arrays end to end, behind one plain reader."""
    ends = np.cumsum([part.shape[axis] for part in parts])
    shape = (*parts[0].shape[:axis], int(ends[-1]), *parts[0].shape[axis + 1 :])
    dtype = np.result_type(*{part.dtype for part in parts})
    read = partial(_read_joined, parts, axis, ends, shape, dtype)
    return in_chunks(Reopened(shape, dtype, read), tuple(max(n, 1) for n in parts[0].chunksize))


def require_alike(
    path: Path, name: str, frame: Array, first: str, shape: tuple[int, ...], dtype: Any
) -> None:
    if (frame.shape, frame.dtype) != (shape, dtype):
        own, usual = (" x ".join(map(str, sides)) for sides in (frame.shape, shape))
        raise Refusal(
            f"in {path}, {name} is {own} {frame.dtype} and {first} is {usual} {dtype}; "
            "remove or convert it, or choose a run of equal frames with `frames`"
        )


def _refuse(message: str, region: Any) -> NoReturn:
    raise Refusal(message)


def _map_chunk(chunk: Array, function: Any, dtype: Any, block_info: Any = None) -> Array:
    region = tuple(slice(*ends) for ends in block_info[0]["array-location"])
    return np.asarray(function(chunk, region), dtype)


def _read_joined(
    parts: list[Any], axis: int, ends: Array, shape: tuple[int, ...], dtype: Any, region: Any
) -> Array:
    wanted = np.atleast_1d(np.arange(shape[axis])[region[axis]])
    owners = np.searchsorted(ends, wanted, side="right")
    cuts = [slice(at, at + 1 or None) if isinstance(at, int) else at for at in region]
    values = np.empty(np.broadcast_to(0, shape)[tuple(cuts)].shape, dtype)
    for owner in np.unique(owners):
        own = wanted[owners == owner] - (ends[owner] - parts[owner].shape[axis])
        cuts[axis] = slice(own.min(), own.max() + 1)
        block = parts[owner][tuple(cuts)].compute(scheduler="sync")
        values[(slice(None),) * axis + (owners == owner,)] = block.take(own - own.min(), axis)
    return values.reshape(np.broadcast_to(0, shape)[region].shape)


def _read_frames(
    path: Path, numbers: Array, shape: tuple[int, ...], dtype: Any, read: ReadFrames, region: Any
) -> Array:
    wanted, within = np.asarray(numbers[region[: numbers.ndim]]), region[numbers.ndim :]
    sides = np.broadcast_to(0, shape)[within].shape
    values, order = np.empty((wanted.size, *sides), dtype), np.argsort(wanted, axis=None)
    frames = read(wanted.ravel()[order].tolist()) if wanted.size else ()
    for place, (name, frame) in zip(order, frames, strict=True):
        require_alike(path, name, frame, "the first", shape, dtype)
        values[place] = frame[within]
    return values.reshape((*wanted.shape, *sides))
