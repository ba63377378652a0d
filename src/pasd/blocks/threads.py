"""Slabs in this process's memory, shared among threads."""

import threading
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import closing, contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.blocks.layout import Layout
from pasd.blocks.resources import available_memory
from pasd.blocks.slabs import Scratch, Slab, add_all, as_data, cut_rows
from pasd.linalg.sharing import sharing


class ThreadedSlabs:
    """Each thread always takes the same slabs, so sums are reproducible and caches stay warm."""

    def __init__(self, layout: Layout, dtype: np.dtype[Any], n_threads: int) -> None:
        self.shape, self.dtype, self.room = layout.shape, dtype, available_memory() // 2
        self._layout = layout
        self._shares = []
        for share in cut_rows(self.shape, dtype.itemsize, n_threads):
            scratch = Scratch()
            self._shares.append([Slab(rows, {}, scratch) for rows in share])
        self._slabs = [slab for share in self._shares for slab in share]
        self._pool = ThreadPoolExecutor(len(self._shares), "pasd", limit_this_thread)
        self._closing = threading.Event()

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def run(share: list[Slab]) -> Any:
            return add_all(function(s, *arguments) for s in share if not self._closing.is_set())

        # The calling thread takes a share too, and so sees Ctrl-C between any two slabs.
        others = [self._pool.submit(run, share) for share in self._shares[1:]]
        return add_all([run(self._shares[0]), *(other.result() for other in others)])

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        for name in names:
            # One allocation gets huge pages, and goes back to the system when it is released.
            whole = np.empty(self.shape, dtype or self.dtype)
            for slab in self._slabs:
                slab[name] = whole[slab.rows]

    def release(self, *names: str) -> None:
        for slab in self._slabs:
            for name in names:
                del slab.arrays[name]

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        wholes = [np.empty(self._layout.outer_shape, dtype) for dtype in dtypes]

        def fill(slab: Slab) -> None:
            for whole, part in zip(wholes, function(slab, *arguments), strict=True):
                self._layout.inward(whole)[slab.rows] = part

        self.sum(fill)
        return wholes

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown()
        for slab in self._slabs:
            slab.arrays.clear()


@contextmanager
def threaded_slabs(
    values: Array, observed: Array | None, layout: Layout, dtype: np.dtype[Any], n_threads: int
) -> Iterator[ThreadedSlabs]:
    """The caller's tensor as slabs, with the cores given to them and not to BLAS."""

    def load(slab: Slab) -> None:
        seen = None if observed is None else layout.inward(observed)[slab.rows]
        slab["data"] = as_data(layout.inward(values)[slab.rows], seen, dtype)

    with single_threaded_blas(), closing(ThreadedSlabs(layout, dtype, n_threads)) as slabs:
        slabs.sum(load)
        yield slabs


@contextmanager
def shared_among(n_threads: int) -> Iterator[None]:
    """For work outside the slabs, while their threads are idle: `in_parts` may use so many."""
    pool = ThreadPoolExecutor(n_threads, "pasd", limit_this_thread)
    with pool, sharing(pool, n_threads):
        yield
