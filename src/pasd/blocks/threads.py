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
from pasd.blocks.resources import available_memory, return_freed_memory
from pasd.blocks.slabs import (
    Scratch,
    Slab,
    add_all,
    as_data,
    cut_rows,
    even_slices,
    is_data,
)
from pasd.linalg.sharing import sharing
from pasd.linalg.sifting import remainder

_LARGE = 2**25  # bytes; below this, fresh pages for the next call cost more than they save


class ThreadedSlabs:
    """Each thread always takes the same slabs, so sums are reproducible and caches stay warm.

    Until `load`, and after `unload`, a pass reads each slab anew from the caller's arrays.
    """

    def __init__(
        self,
        values: Array,
        observed: Array | None,
        layout: Layout,
        dtype: np.dtype[Any],
        n_threads: int,
    ) -> None:
        self.shape, self.dtype, self.room = layout.shape, dtype, available_memory() // 2
        self._layout, self._given = layout, (values, observed)
        self._shares = []
        for share in cut_rows(self.shape, dtype.itemsize, n_threads):
            scratch = Scratch()
            self._shares.append([Slab(rows, {}, scratch) for rows in share])
        self._slabs = [slab for share in self._shares for slab in share]
        self._pool = ThreadPoolExecutor(len(self._shares), "pasd", limit_this_thread)
        self._closing = threading.Event()

    def load(self) -> None:
        """Hold the data, as a copy if the caller's array has another order or type, or a mask."""
        values, observed = self._inward(slice(None))
        copy = None if is_data(values, observed, self.dtype) else np.empty(self.shape, self.dtype)

        def hold(slab: Slab) -> None:
            out = None if copy is None else copy[slab.rows]
            slab["data"] = as_data(*self._inward(slab.rows), self.dtype, out)

        self._each(hold)

    def unload(self) -> None:
        """Give up the copy and the scratch arrays, to make room for the results."""
        for slab in self._slabs:
            slab.arrays.pop("data", None)
            slab.scratch.clear()

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def visit(slab: Slab) -> Any:
            return function(slab if "data" in slab.arrays else self._reread(slab), *arguments)

        return self._each(visit)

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

    def remainder(self, low_rank: Array, sparse: Array) -> Array:
        """What collected parts leave of the caller's values. At a gap, it and `sparse` become 0.

        This goes in the caller's order of the axes, and needs no memory but the answer's.
        """
        self.unload()
        if low_rank.nbytes > _LARGE:
            return_freed_memory()
        noise = np.empty_like(low_rank)
        (values, observed), parts = self._given, (low_rank, sparse, noise)
        axis = min(self._layout.axes)  # the first that is longer than 1

        def subtract(share: slice) -> None:
            rows = (0,) * axis + (share,)
            seen = None if observed is None else observed[rows]
            data = as_data(values[rows], seen, self.dtype, noise[rows])
            remainder(data.ravel(), *(part[rows].ravel() for part in parts))

        list(self._pool.map(subtract, even_slices(noise.shape[axis], len(self._shares))))
        return noise

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown()
        for slab in self._slabs:
            slab.arrays.clear()

    def _reread(self, slab: Slab) -> Slab:
        data = as_data(*self._inward(slab.rows), self.dtype)
        if "unit" in slab.arrays:
            data = as_data(data / float(slab["unit"][0]), None, self.dtype)
        return Slab(slab.rows, {**slab.arrays, "data": data}, slab.scratch)

    def _inward(self, rows: slice) -> tuple[Array, Array | None]:
        (values, observed), inward = self._given, self._layout.inward
        return inward(values)[rows], None if observed is None else inward(observed)[rows]

    def _each(self, function: Callable[[Slab], Any]) -> Any:
        def run(share: list[Slab]) -> Any:
            return add_all(function(slab) for slab in share if not self._closing.is_set())

        # The calling thread takes a share too, and so sees Ctrl-C between any two slabs.
        others = [self._pool.submit(run, share) for share in self._shares[1:]]
        return add_all([run(self._shares[0]), *(other.result() for other in others)])


@contextmanager
def threaded_slabs(
    values: Array, observed: Array | None, layout: Layout, dtype: np.dtype[Any], n_threads: int
) -> Iterator[ThreadedSlabs]:
    """The caller's tensor as slabs, with the cores given to them and not to BLAS."""
    slabs = ThreadedSlabs(values, observed, layout, dtype, n_threads)
    with single_threaded_blas(), closing(slabs):
        slabs.load()
        yield slabs


@contextmanager
def shared_among(n_threads: int) -> Iterator[None]:
    """For work outside the slabs, while their threads are idle: `in_parts` may use so many."""
    pool = ThreadPoolExecutor(n_threads, "pasd", limit_this_thread)
    with pool, sharing(pool, n_threads):
        yield
