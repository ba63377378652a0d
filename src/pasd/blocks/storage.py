"""A slab's arrays in memory while a budget lasts, and after that in files."""

import math
import os
import threading
import uuid
from collections.abc import Iterator, MutableMapping
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._disk.atomic import save_array
from pasd._disk.scratch import ScratchFolder
from pasd._types import Array
from pasd.linalg.pages import empty_off_heap

_MOST_SENT = 2**26  # bytes of state that may travel inside a Dask graph


class StateFolder:
    """Arrays in a temporary folder that goes with this object. A pickled copy only borrows it."""

    def __init__(self, parent: str | None) -> None:
        self._owned = ScratchFolder(parent)
        self.path = self._owned.path
        # In Python 3.11, threads that parse the headers of files at once can raise a SystemError.
        self._layouts: dict[str, tuple[Any, ...]] = {}

    def __getstate__(self) -> dict[str, Any]:
        return {"path": self.path, "_layouts": self._layouts.copy()}

    def save(self, name: str, array: Array) -> None:
        with self._writing():
            save_array(self._file(name), array)

    def reserve(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        """Claim the blocks now: a full disk is then an error here, and not a crash in a kernel."""
        if not hasattr(os, "posix_fallocate"):
            self.save(name, np.zeros(shape, dtype))
            return
        path = self._file(name)
        with self._writing():
            offset = np.lib.format.open_memmap(path, "w+", dtype, shape).offset
            self._layouts[name] = dtype, "r+", offset, shape
            with path.open("r+b") as file:
                os.posix_fallocate(file.fileno(), 0, path.stat().st_size)

    def load(self, name: str, mapped: bool = False) -> Array:
        try:
            if mapped and name in self._layouts:
                return np.asarray(np.memmap(self._file(name), *self._layouts[name]))
            return np.asarray(np.load(self._file(name), mmap_mode="r+" if mapped else None))
        except FileNotFoundError as error:
            raise FileNotFoundError(
                f"this lazy result is kept in {self.path}, which is gone or is on another machine; "
                "compute it in the process that made it, with scheduler='threads', or solve again"
            ) from error

    def remove(self, name: str) -> None:
        self._layouts.pop(name, None)
        self._file(name).unlink()

    def _file(self, name: str) -> Path:
        return self.path / f"{name}.npy"

    @contextmanager
    def _writing(self) -> Iterator[None]:
        try:
            yield
        except OSError as error:
            raise OSError(
                f"no room for the solver's state in {self.path.parent} ({error.strerror}); "
                "free some space, or set DASK_TEMPORARY_DIRECTORY to a larger disk"
            ) from error


class Store:
    """A budget of bytes and a folder, shared by the slabs of one process and deleted with them.

    What it hands out is an array in memory, or the name of one in the folder.
    """

    def __init__(self, budget: float, parent: str | None) -> None:
        self.folder, self.used = StateFolder(parent), 0
        self._budget, self._lock = budget, threading.Lock()

    def __getstate__(self) -> dict[str, Any]:
        return {"folder": self.folder}

    def __setstate__(self, state: dict[str, Any]) -> None:
        self.folder, self.used = state["folder"], 0
        self._budget, self._lock = math.inf, threading.Lock()

    def new(self, shape: tuple[int, ...], dtype: DTypeLike) -> Array | str:
        size = math.prod(shape) * np.dtype(dtype).itemsize
        with self._lock:
            if self.used + size <= self._budget:
                self.used += size
                return empty_off_heap(shape, dtype)
        name = uuid.uuid4().hex
        self.folder.reserve(name, shape, dtype)
        return name

    def spill(self, array: Array) -> str:
        name = uuid.uuid4().hex
        self.folder.save(name, array)
        self.drop(array)
        return name

    def drop(self, held: Array | str) -> None:
        if isinstance(held, str):
            self.folder.remove(held)
        else:
            with self._lock:
                self.used -= held.nbytes


class StoredArrays(MutableMapping[str, Array]):
    """A file is mapped from its first use until `rest`, so only slabs at work take up memory."""

    def __init__(self, store: Store) -> None:
        self._store = store
        self._held: dict[str, Array | str] = {}
        self._mapped: dict[str, Array] = {}

    def __getstate__(self) -> dict[str, Any]:
        """For a cluster that was opened after the solve. Large state goes by way of files."""
        for name, held in self._held.items():
            if self._store.used > _MOST_SENT and not isinstance(held, str):
                self._held[name] = self._store.spill(held)
        return vars(self) | {"_mapped": {}}

    def allocate(self, name: str, shape: tuple[int, ...], dtype: DTypeLike) -> None:
        if name in self._held:
            del self[name]
        self._held[name] = self._store.new(shape, dtype)

    def writable(self, name: str) -> Array:
        held = self._held[name]
        return self._store.folder.load(held, mapped=True) if isinstance(held, str) else held

    def in_memory(self) -> dict[str, Array]:
        """The arrays, in a form that outlasts the store."""
        load, items = self._store.folder.load, self._held.items()
        return {name: load(held) if isinstance(held, str) else held for name, held in items}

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
