"""A Dask array on its way to a file: computed a chunk or two at a time, and each chunk once.

The functions here also take an array in memory, so that a writer has one path for both.
"""

import itertools
import math
import tempfile
from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import dataclass, replace
from pathlib import Path
from typing import IO, Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.ondisk import chunk_shape

Region = tuple[slice, ...]
_AT_ONCE = 2
_STORED_CHUNK_BYTES = 2**22


@dataclass(eq=False)
class Pieces:
    """`values()` yields the array in each of `regions`. `scratch()` opens a temporary file."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    regions: list[Region]
    values: Callable[[], Iterator[Array]]
    scratch: Callable[[], IO[bytes]]
    kept: IO[bytes] | None = None

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __len__(self) -> int:
        return self.shape[0]

    def __iter__(self) -> Iterator[tuple[Region, Array]]:
        return zip(self.regions, self.values(), strict=True)

    def transpose(self, axes: Sequence[int]) -> "Pieces":
        if list(axes) == sorted(axes):
            return self
        regions = [tuple(region[axis] for axis in axes) for region in self.regions]
        shape = tuple(self.shape[axis] for axis in axes)

        def values() -> Iterator[Array]:
            return (piece.transpose(axes) for piece in self.values())

        return Pieces(shape, self.dtype, regions, values, self.scratch)

    def keep(self) -> IO[bytes]:
        """Compute the pieces into a temporary file, end to end, and take them from it hereafter."""
        if self.kept is None:
            self.kept = file = self.scratch()
            file.writelines(np.ascontiguousarray(piece).data for piece in self.values())
            shapes = list(map(_sides, self.regions))
            places = list(zip(_starts(self.regions), shapes, strict=True))
            self.values = lambda: (_read(file, self.dtype, *place) for place in places)
        return self.kept


@contextmanager
def in_pieces(array: Any, folder: Path) -> Iterator[Pieces]:
    """Temporary files go in `folder`, since the system's own may be small, or held in memory."""
    import dask.array as da

    cells = zip(np.ndindex(array.numblocks), da.core.slices_from_chunks(array.chunks), strict=True)
    filled = {index: region for index, region in cells if all(_sides(region))}
    indices = list(filled)

    def values() -> Iterator[Array]:
        for start in range(0, len(indices), _AT_ONCE):
            blocks = [array.blocks[index] for index in indices[start : start + _AT_ONCE]]
            yield from (np.asarray(block, array.dtype) for block in da.compute(*blocks))

    with ExitStack() as files:

        def scratch() -> IO[bytes]:
            return files.enter_context(tempfile.TemporaryFile(dir=folder))

        yield Pieces(array.shape, array.dtype, list(filled.values()), values, scratch)


def mapped(function: Callable[[Array, Region], Array], array: Any, dtype: DTypeLike) -> Any:
    """`function(values, their region)` for each piece, in the type `dtype`."""
    if not isinstance(array, Pieces):
        return np.asarray(function(array, (slice(None),) * array.ndim), dtype)

    def values() -> Iterator[Array]:
        return (np.asarray(function(piece, region), dtype) for region, piece in array)

    return replace(array, dtype=np.dtype(dtype), values=values, kept=None)


def as_type(array: Any, dtype: DTypeLike) -> Any:
    return array if array.dtype == dtype else mapped(lambda piece, _: piece, array, dtype)


def anywhere(test: Callable[[Array], Any], array: Any) -> bool:
    """For a header that depends on the values. Pieces are kept, so that none is computed again."""
    if not isinstance(array, Pieces):
        return bool(np.any(test(array)))
    array.keep()
    return any(np.any(test(piece)) for piece in array.values())


def in_order(array: Pieces, whole: int = 0) -> Pieces:
    """Pieces that follow one another in C order, and do not cut the last `whole` axes."""
    corners = np.array([[part.start for part in region] for region in array.regions]).T
    in_place = np.ravel_multi_index(tuple(corners), array.shape).tolist() == _starts(array.regions)
    return array if in_place and not corners[array.ndim - whole :].any() else _recut(array, whole)


def frames_of(array: Any) -> Iterator[Array]:
    runs = in_order(array, array.ndim - 1).values() if isinstance(array, Pieces) else [array]
    return itertools.chain.from_iterable(runs)


def write_raw(file: IO[bytes], array: Any) -> None:
    """The values alone, in C order."""
    runs = in_order(array).values() if isinstance(array, Pieces) else np.atleast_2d(array)
    file.writelines(np.ascontiguousarray(run).data for run in runs)


def over_chunks(array: Pieces, wanted: Sequence[int] = ()) -> tuple[Pieces, tuple[int, ...]]:
    """Pieces, and a shape of stored chunk that they cover whole: `wanted`, if that is one."""
    # Along each axis every cut is at a multiple of its step, which is 0 if there is no cut.
    steps = [math.gcd(*(r[axis].start for r in array.regions)) for axis in range(array.ndim)]
    if wanted and not any(step % side for step, side in zip(steps, wanted, strict=True)):
        return array, tuple(wanted)
    chunks = np.max(list(map(_sides, array.regions)), axis=0).tolist()
    if any(0 < step < side for step, side in zip(steps, chunks, strict=True)):
        return over_chunks(_recut(array, 0), wanted)
    while math.prod(chunks) * array.dtype.itemsize > _STORED_CHUNK_BYTES:
        halvable = [n for n, s in enumerate(chunks) if s > 1 and (s % 2 == 0 or not steps[n])]
        if (axis := max(halvable, key=chunks.__getitem__, default=None)) is None:
            break
        chunks[axis] = -(-chunks[axis] // 2)
    return array, tuple(chunks)


def _recut(array: Pieces, whole: int) -> Pieces:
    """Even runs in C order, by way of a temporary file.

    Written in place, a slab cut along the last axis would touch every page of the output. What a
    run shares with a kept piece is contiguous in that piece, so here each byte is read once.
    """
    from dask.array.core import normalize_chunks, slices_from_chunks

    least = (1,) * (array.ndim - whole) + array.shape[array.ndim - whole :]
    sides = chunk_shape(array.shape, array.dtype, least)
    runs = slices_from_chunks(normalize_chunks(sides, array.shape))
    lows = np.array([[part.start for part in region] for region in array.regions])
    highs = np.array([[part.stop for part in region] for region in array.regions])
    starts = _starts(array.regions)

    def gathered(run: Region) -> Array:
        values, corner = np.empty(_sides(run), array.dtype), [part.start for part in run]
        low, high = np.maximum(lows, corner), np.minimum(highs, [part.stop for part in run])
        for n in np.flatnonzero((low < high).all(axis=1)):
            start = starts[n] + int(np.ravel_multi_index(low[n] - lows[n], highs[n] - lows[n]))
            shared = tuple(map(slice, low[n] - corner, high[n] - corner))
            values[shared] = _read(array.keep(), array.dtype, start, high[n] - low[n])
        return values

    return replace(array, regions=runs, values=lambda: map(gathered, runs), kept=None)


def _read(file: IO[bytes], dtype: np.dtype[Any], start: int, shape: Sequence[int]) -> Array:
    file.seek(start * dtype.itemsize)
    return np.frombuffer(file.read(math.prod(shape) * dtype.itemsize), dtype).reshape(shape)


def _sides(region: Region) -> tuple[int, ...]:
    return tuple(part.stop - part.start for part in region)


def _starts(regions: list[Region]) -> list[int]:
    """Where each region begins, in entries, when they are laid end to end."""
    return [0, *itertools.accumulate(math.prod(_sides(region)) for region in regions[:-1])]
