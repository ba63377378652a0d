"""Arrays in files, as Dask arrays whose tasks open the file themselves.

An open handle cannot be sent to a worker, and a lasting memory map counts as memory in use.
"""

import math
import mmap
import sys
import uuid
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from pasd._optional import needing
from pasd._types import Array
from pasd.blocks.stamps import Listing, Stamp

_CHUNK_BYTES = 2**25
_MOST_STAMPS = 16  # more would make each chunk of a long series of files look at them all


@dataclass(frozen=True)
class Reopened:
    """`read(region)` opens the file, copies that region out, and closes it."""

    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    read: Callable[[Any], Array]

    @property
    def ndim(self) -> int:
        return len(self.shape)

    def __getitem__(self, region: Any) -> Array:
        return self.read(region)


def is_lazy(array: Any) -> bool:
    dask = sys.modules.get("dask.array")  # if it is not imported, this is none of its objects
    return dask is not None and isinstance(array, dask.Array)


def is_on_disk(array: Any) -> bool:
    """Whether this is a Zarr array, an HDF5 dataset or a memory-mapped file."""
    library = type(array).__module__.partition(".")[0]
    if library in ("zarr", "h5py"):
        return hasattr(array, "shape")
    return isinstance(array, np.memmap) and array.filename is not None


def lazily(array: Any) -> Any:
    """A Dask array of one that `is_on_disk`."""
    if isinstance(array, np.memmap):
        if not isinstance(array.base, mmap.mmap) or array.mode == "c":  # not what the file holds
            return in_chunks(Reopened(array.shape, array.dtype, partial(_copied, array)))
        order = "C" if array.flags.c_contiguous else "F"
        return raw(Path(str(array.filename)), array.offset, array.shape, array.dtype, order)
    if hasattr(array, "file") and array.file.mode == "r" and Path(array.file.filename).is_file():
        read = partial(_read_hdf5, Path(array.file.filename).absolute(), array.name)
        return in_chunks(Reopened(array.shape, array.dtype, read), array.chunks)
    return in_chunks(array, array.chunks)


def unchanging(array: Any, paths: Sequence[Path], closed: bool = False) -> Any:
    """The same Dask array, which raises an OSError once one of these files or folders changes.

    Each computation first checks every file, and each chunk checks the paths themselves after it
    is read. Files that are added to a folder count as a change only if it is `closed`.
    """
    import dask
    from dask.graph_manipulation import bind

    listings = [Listing(path, closed) for path in paths]
    stamps = [Stamp(path) for path in paths[:_MOST_STAMPS]]
    name = f"unchanging-{uuid.uuid4().hex}"
    first = dask.delayed(partial(_checked, listings), name=f"{name}-listing")(None)
    return bind(array, first).map_blocks(partial(_checked, stamps), name=name, meta=array)


def raw(path: Path, offset: int, shape: tuple[int, ...], dtype: Any, order: str = "C") -> Any:
    """A Dask array of values that lie end to end in a file."""
    layout = {"dtype": dtype, "offset": offset, "shape": shape, "order": order}
    source = Reopened(shape, np.dtype(dtype), partial(_read_mapped, path.absolute(), layout))
    return in_chunks(source, fortran=order == "F")


def in_chunks(source: Any, stored: tuple[int, ...] | None = None, fortran: bool = False) -> Any:
    with needing("dask", "an array larger than memory"):
        import dask.array as da
    chunks = chunk_shape(source.shape, source.dtype, stored, fortran)
    meta = np.empty((0,) * source.ndim, source.dtype)
    return da.from_array(source, chunks, name=False, meta=meta, fancy=False)


def chunk_shape(
    shape: tuple[int, ...],
    dtype: np.dtype[Any],
    stored: tuple[int, ...] | None,
    fortran: bool = False,
) -> tuple[int, ...]:
    """A whole multiple of the file's own chunks, and as contiguous in it as it can be."""
    chunks = list(stored or [1] * len(shape))
    for axis in range(len(shape))[:: 1 if fortran else -1]:
        fits = max(_CHUNK_BYTES // (math.prod(chunks) * dtype.itemsize), 1)
        chunks[axis] = max(min(chunks[axis] * fits, shape[axis]), 1)
    return tuple(chunks)


def _checked(stamps: Sequence[Stamp], block: Any) -> Any:
    for stamp in stamps:
        stamp.check()
    return block


def _copied(array: Array, region: Any) -> Array:
    return np.array(array[region])


def _read_mapped(path: Path, layout: dict[str, Any], region: Any) -> Array:
    return _copied(np.memmap(path, mode="r", **layout), region)


def _read_hdf5(path: Path, name: str, region: Any) -> Array:
    import h5py

    with h5py.File(path, "r") as file:
        return np.asarray(file[name][region])
