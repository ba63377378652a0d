"""Arrays in files, as Dask arrays whose tasks open the file themselves.

An open handle cannot be sent to a worker, and a lasting memory map counts as memory in use.
"""

import math
import mmap
import os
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
_PROBES = 256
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
    path = _home(array)
    if isinstance(array, np.memmap):
        if path is None:
            return in_chunks(Reopened(array.shape, array.dtype, partial(_copied, array)))
        return raw(path, **_layout(array))
    if path and hasattr(array, "file"):
        read = partial(_read_hdf5, path, array.name)
        return in_chunks(Reopened(array.shape, array.dtype, read), array.chunks)
    return in_chunks(array, array.chunks)


def watched(array: Any) -> Any:
    """`lazily`, and `unchanging` too if the array is read by its path."""
    path = _home(array)
    return unchanging(lazily(array), [path]) if path else lazily(array)


def unchanging(array: Any, paths: Sequence[Path]) -> Any:
    """The same Dask array, which raises an OSError once one of these files or folders changes.

    Each computation first checks every file, and each chunk checks the paths themselves after it
    is read. Files that are added to a folder count as a change.
    """
    import dask
    from dask.graph_manipulation import bind

    listings = [Listing(path) for path in paths]
    stamps = [Stamp(path) for path in paths[:_MOST_STAMPS]]
    name = f"unchanging-{uuid.uuid4().hex}"
    first = dask.delayed(partial(_checked, listings), name=f"{name}-listing")(None)
    bound = bind(_copyable(array), first)
    return bound.map_blocks(partial(_checked, stamps), name=name, meta=array)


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


def _home(array: Any) -> Path | None:
    """The path at which anyone can read what this array holds, if there is one."""
    if isinstance(array, np.memmap):
        path = Path(str(array.filename))
        whole = isinstance(array.base, mmap.mmap) and array.mode != "c"
        return path if whole and _still_maps(array, path) else None
    if hasattr(array, "file"):
        file, path = array.file, Path(array.file.filename).absolute()
        if file.mode != "r" or not path.is_file():
            return None
        if file.driver == "sec2" and not os.path.samestat(
            os.fstat(file.id.get_vfd_handle()), path.stat()
        ):
            return None
        return path
    root = getattr(array.store, "root", None)
    return Path(root, array.path).absolute() if isinstance(root, Path) else None


def _still_maps(array: Any, path: Path) -> bool:
    """A map outlives its file's name, and does not give its inode away: compare some values."""
    if not array.size:
        return True
    positions = np.random.default_rng(0).integers(array.size, size=_PROBES)
    probes = np.unravel_index(positions, array.shape) if array.ndim else ()
    try:
        found = _read_mapped(path, _layout(array), probes)
    except (OSError, ValueError):
        return False
    return found.tobytes() == _copied(array, probes).tobytes()


def _layout(array: Any) -> dict[str, Any]:
    order = "C" if array.flags.c_contiguous else "F"
    return {"offset": array.offset, "shape": array.shape, "dtype": array.dtype, "order": order}


def _copyable(array: Any) -> Any:
    """The array, behind a plain reader if it was sliced, reshaped or recut.

    `bind` copies the graph under new keys, and misses those that such tasks hold as objects.
    """
    from dask.blockwise import Blockwise

    layers = (layer for layer in array.dask.layers.values() if not isinstance(layer, Blockwise))
    if not any(getattr(task, "dependencies", ()) for layer in layers for task in layer.values()):
        return array
    source = Reopened(array.shape, array.dtype, partial(_computed, array))
    return in_chunks(source, tuple(max(side, 1) for side in array.chunksize))


def _computed(array: Any, region: Any) -> Array:
    return np.asarray(array[region].compute(scheduler="sync"))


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
