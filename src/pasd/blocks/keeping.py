"""Computing costly Dask arrays once, and keeping them outside this process's memory."""

import sys
from collections.abc import Sequence
from typing import Any

import dask
import dask.array as da
import numpy as np

from pasd._types import Array
from pasd.blocks.storage import StateFolder


def current_client() -> Any:
    """The caller's `distributed.Client`, or None."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.get_client()
    except ValueError:
        return None


def kept(arrays: Sequence[Any], beside: Any, n_threads: int) -> tuple[list[Any], Any]:
    """The arrays on the workers or in temporary files, and what is `beside` them, computed."""
    alone = beside is None  # collections of two kinds are optimised apart, and share no work
    if current_client():
        *held, beside = dask.persist(*arrays, beside, optimize_graph=alone)
        return held, dask.compute(beside)[0]
    folder, saved, loaded = StateFolder(dask.config.get("temporary-directory", None)), [], []
    for number, array in enumerate(arrays):
        files, meta = _Files(folder, number), np.empty((0,) * array.ndim, array.dtype)
        saved.append(array.map_blocks(files.save, chunks=(1,) * array.ndim, meta=meta))
        loaded.append(da.map_blocks(files.load, chunks=array.chunks, meta=meta))
    _, beside = dask.compute(saved, beside, optimize_graph=alone, num_workers=n_threads)
    return loaded, beside


class _Files:
    """One array's blocks. The folder lasts for as long as a graph refers to this."""

    def __init__(self, folder: StateFolder, number: int) -> None:
        self._folder, self._number = folder, number

    def save(self, block: Array, block_id: tuple[int, ...] = ()) -> Array:
        self._folder.save(f"{self._number} {block_id}", block)
        return np.zeros((1,) * block.ndim, block.dtype)

    def load(self, block_id: tuple[int, ...] = ()) -> Array:
        return self._folder.load(f"{self._number} {block_id}")

    def __dask_tokenize__(self) -> tuple[str, int]:
        return str(self._folder.path), self._number
