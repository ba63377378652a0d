"""What readers make their Dask arrays of. Tasks open the file themselves, by its absolute path."""

from collections.abc import Callable, Iterable
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.ondisk import Reopened, in_chunks
from pasd.io.pieces import Region
from pasd.io.source import Refusal

ReadFrames = Callable[[list[int]], Iterable[tuple[str, Array]]]


def unpacked(stored: Any, unpack: Callable[[Array, Region], Array], dtype: np.dtype[Any]) -> Any:
    """`unpack(values, their region)` for each chunk, all in one type whatever they hold."""
    meta = np.empty((0,) * stored.ndim, dtype)
    return stored.map_blocks(_unpack_chunk, unpack, dtype, dtype=dtype, meta=meta)


def stack(path: Path, numbers: Array, shape: tuple[int, ...], dtype: Any, read: ReadFrames) -> Any:
    """A frame of this shape for each of `numbers`. `read(rising numbers)` names and yields them."""
    frames = partial(_read_frames, path, numbers, shape, dtype, read)
    source = Reopened((*numbers.shape, *shape), np.dtype(dtype), frames)
    return in_chunks(source, (1,) * numbers.ndim + shape)


def _unpack_chunk(stored: Array, unpack: Any, dtype: Any, block_info: Any = None) -> Array:
    region = tuple(slice(*ends) for ends in block_info[0]["array-location"])
    return np.asarray(unpack(stored, region), dtype)


def _read_frames(
    path: Path, numbers: Array, shape: tuple[int, ...], dtype: Any, read: ReadFrames, region: Any
) -> Array:
    wanted, within = np.asarray(numbers[region[: numbers.ndim]]), region[numbers.ndim :]
    sides = np.broadcast_to(0, shape)[within].shape
    values, order = np.empty((wanted.size, *sides), dtype), np.argsort(wanted, axis=None)
    frames = read(wanted.ravel()[order].tolist()) if wanted.size else ()
    for place, (name, frame) in zip(order, frames, strict=True):
        if (frame.shape, frame.dtype) != (shape, dtype):
            raise Refusal(
                f"in {path}, {name} is {frame.shape} {frame.dtype} and the first is {shape} "
                f"{dtype}; remove or convert it, or choose a run of equal frames with `frames`"
            )
        values[place] = frame[within]
    return values.reshape((*wanted.shape, *sides))
