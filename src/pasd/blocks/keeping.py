"""Computing a costly Dask array once, and keeping it outside this process's memory."""

import sys
import tempfile
from pathlib import Path
from typing import Any

import dask
import dask.array as da
import numpy as np

from pasd._types import Array


def current_client() -> Any:
    """The caller's `distributed.Client`, or None."""
    distributed = sys.modules.get("distributed")
    try:
        return distributed and distributed.get_client()
    except ValueError:
        return None


def kept(array: Any, beside: Any, n_threads: int) -> tuple[Any, Any]:
    """The array on the workers or in temporary files, and what is `beside` it, computed."""
    if current_client():
        array, beside = dask.persist(array, beside, optimize_graph=False)
        return array, dask.compute(beside)[0]
    files, meta = _Files(), np.empty((0,) * array.ndim, array.dtype)
    saved = array.map_blocks(files.save, chunks=(1,) * array.ndim, meta=meta)
    _, beside = dask.compute(saved, beside, optimize_graph=False, num_workers=n_threads)
    return da.map_blocks(files.load, chunks=array.chunks, meta=meta), beside


class _Files:
    """The folder lasts for as long as a graph refers to this."""

    def __init__(self) -> None:
        parent = dask.config.get("temporary-directory", None)
        self._folder = tempfile.TemporaryDirectory(prefix=".pasd-state-", dir=parent)

    def save(self, block: Array, block_id: tuple[int, ...] = ()) -> Array:
        np.save(Path(self._folder.name, f"{block_id}.npy"), block)
        return np.zeros((1,) * block.ndim, block.dtype)

    def load(self, block_id: tuple[int, ...] = ()) -> Array:
        block: Array = np.load(Path(self._folder.name, f"{block_id}.npy"))
        return block

    def __dask_tokenize__(self) -> str:
        return self._folder.name
