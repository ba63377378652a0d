"""A slab's arrays in memory while a budget lasts, and after that in files."""

import math
import os
import tempfile
import threading
import uuid
from collections.abc import Iterator, MutableMapping
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array


class Store:
    """A budget of bytes and a folder, shared by the slabs of one process and deleted with them."""

    def __init__(self, budget: float, parent: str | None) -> None:
        self._free, self._lock = budget, threading.Lock()
        self._folder = tempfile.TemporaryDirectory(prefix=".pasd-state-", dir=parent)

    def new(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array | Path:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with self._lock:
            if size <= self._free:
                self._free -= size
                return np.empty(shape, dtype)
        path = Path(self._folder.name, f"{uuid.uuid4().hex}.npy")
        np.lib.format.open_memmap(path, "w+", dtype, shape)
        _reserve(path)
        return path

    def drop(self, held: Array | Path) -> None:
        if isinstance(held, Path):
            held.unlink()
        else:
            with self._lock:
                self._free += held.nbytes


class StoredArrays(MutableMapping[str, Array]):
    """A file is mapped from its first use until `rest`, so only slabs at work take up memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._held: dict[str, Array | Path] = {}
        self._mapped: dict[str, Array] = {}

    def allocate(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        if name in self._held:
            del self[name]
        self._held[name] = self._store.new(shape, dtype)

    def writable(self, name: str) -> Array:
        held = self._held[name]
        return np.asarray(np.load(held, mmap_mode="r+")) if isinstance(held, Path) else held

    def rest(self) -> None:
        self._mapped = {}

    def __getitem__(self, name: str) -> Array:
        mapped = self._mapped
        if name not in mapped:
            mapped[name] = self.writable(name).view()
            mapped[name].flags.writeable = name != "data"
        return mapped[name]

    def __setitem__(self, name: str, array: Array) -> None:
        self.allocate(name, array.shape, array.dtype)
        self.writable(name)[...] = array

    def __delitem__(self, name: str) -> None:
        self._mapped.pop(name, None)
        self._store.drop(self._held.pop(name))

    def __iter__(self) -> Iterator[str]:
        return iter(self._held)

    def __len__(self) -> int:
        return len(self._held)


def _reserve(path: Path) -> None:
    """Claim the blocks now: a full disk is then an error here, and not a crash in a kernel."""
    if hasattr(os, "posix_fallocate"):
        with path.open("r+b") as file:
            try:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)
            except OSError as error:
                raise OSError(
                    f"no room for the solver's state in {path.parent.parent} ({error.strerror}); "
                    "free some space, or set DASK_TEMPORARY_DIRECTORY to a larger disk"
                ) from error
