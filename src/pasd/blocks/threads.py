"""Slabs in this process's memory, shared among threads."""

import math
import threading
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import ThreadPoolExecutor
from contextlib import AbstractContextManager, closing, contextmanager
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.blocks.layout import Layout
from pasd.blocks.resources import available_memory, return_freed_memory
from pasd.blocks.slabs import Scratch, Slab, add_all, as_data, cut_rows, divided, is_data
from pasd.linalg.pages import empty_off_heap
from pasd.linalg.residuals import remainder
from pasd.linalg.sharing import even_slices, sharing

_LARGE = 2**23  # bytes; below this, fresh pages for the next call cost more than they save


class _ReadOnDemand(dict[str, Array]):
    """A slab's arrays, with "data" read only if the pass asks for it."""

    def __init__(self, arrays: Mapping[str, Array], read: Callable[[], Array]) -> None:
        super().__init__(arrays)
        self._read = read

    def __missing__(self, name: str) -> Array:
        if name != "data":
            raise KeyError(name)
        return self.setdefault(name, self._read())


class ThreadedSlabs:
    """Each thread always takes the same slabs, so sums are reproducible and caches stay warm.

    If the caller's values cannot serve as they lie, they are copied, or while there is no room
    for that, read anew in each pass.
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
        self._unit, self._loaded, self._cramped = 1.0, False, False
        self._shares = []
        for share in cut_rows(self.shape, dtype.itemsize, n_threads):
            scratch = Scratch()
            self._shares.append([Slab(rows, {}, scratch) for rows in share])
        self._slabs = [slab for share in self._shares for slab in share]
        # The calling thread works too. One pool does all, since each thread has a heap to itself.
        self._pool = ThreadPoolExecutor(max(n_threads - 1, 1), "pasd", limit_this_thread)
        self._threads = n_threads
        self._closing = threading.Event()

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def visit(slab: Slab) -> Any:
            return function(slab if self._loaded else self._reread(slab), *arguments)

        if not self._cramped:
            return self._each(visit)
        self._tidy()  # a pass, and the work between passes, each need what the other has freed
        total = self._each(visit)
        self._tidy()
        return total

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        for name in names:
            # One allocation gets huge pages, and goes back to the system when it is released.
            whole = empty_off_heap(self.shape, dtype or self.dtype)
            for slab in self._slabs:
                slab[name] = whole[slab.rows]

    def release(self, *names: str) -> None:
        for slab in self._slabs:
            for name in names:
                del slab.arrays[name]

    def divide(self, unit: float) -> None:
        self._unit = unit
        self._load()

    def make_room(self, needed: bool) -> None:
        self._cramped = needed
        if needed and self._loaded and self._copies:
            self._loaded = False
            self.release("data")
        if needed:
            self._tidy()
        elif not self._loaded:
            self._load()

    def all_cores(self) -> AbstractContextManager[None]:
        return sharing(self._pool, self._threads)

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
        self._tidy()
        noise = np.empty_like(low_rank)
        (values, observed), parts = self._given, (low_rank, sparse, noise)
        axis = min(self._layout.axes)  # the first that is longer than 1

        def subtract(share: slice) -> None:
            rows = (0,) * axis + (share,)
            seen = None if observed is None else observed[rows]
            data = as_data(values[rows], seen, self.dtype, noise[rows])
            remainder(data.ravel(), *(part[rows].ravel() for part in parts))

        self._together(subtract, even_slices(noise.shape[axis], len(self._shares)))
        return noise

    def close(self) -> None:
        self._closing.set()
        self._pool.shutdown()
        for slab in self._slabs:
            slab.arrays.clear()

    @property
    def _copies(self) -> bool:
        return self._unit != 1 or not is_data(*self._inward(slice(None)), self.dtype)

    def _load(self) -> None:
        copy = empty_off_heap(self.shape, self.dtype) if self._copies else None

        def hold(slab: Slab) -> None:
            slab["data"] = self._read(slab.rows, None if copy is None else copy[slab.rows])

        self._each(hold)
        self._loaded = True

    def _tidy(self) -> None:
        for slab in self._slabs:
            slab.scratch.clear()
        if math.prod(self.shape) * self.dtype.itemsize > _LARGE:
            return_freed_memory()

    def _reread(self, slab: Slab) -> Slab:
        def read() -> Array:
            out = slab.scratch.like(self._inward(slab.rows)[0], "data", self.dtype)
            return self._read(slab.rows, out)

        return Slab(slab.rows, _ReadOnDemand(slab.arrays, read), slab.scratch)

    def _read(self, rows: slice, out: Array | None) -> Array:
        return divided(as_data(*self._inward(rows), self.dtype, out), self._unit, out)

    def _inward(self, rows: slice) -> tuple[Array, Array | None]:
        (values, observed), inward = self._given, self._layout.inward
        return inward(values)[rows], None if observed is None else inward(observed)[rows]

    def _each(self, function: Callable[[Slab], Any]) -> Any:
        def run(share: list[Slab]) -> Any:
            return add_all(function(slab) for slab in share if not self._closing.is_set())

        return add_all(self._together(run, self._shares))

    def _together(self, function: Callable[[Any], Any], shares: Sequence[Any]) -> list[Any]:
        """The calling thread takes the first share, and so sees Ctrl-C between any two slabs."""
        others = [self._pool.submit(function, share) for share in shares[1:]]
        with sharing(self._pool, 1):
            return [function(shares[0]), *(other.result() for other in others)]


@contextmanager
def threaded_slabs(
    values: Array,
    observed: Array | None,
    layout: Layout,
    dtype: np.dtype[Any],
    n_threads: int,
    few_passes: bool = False,
) -> Iterator[ThreadedSlabs]:
    """The caller's tensor as slabs, with the cores given to them and not to BLAS.

    A copy does not pay for a `few_passes`.
    """
    slabs = ThreadedSlabs(values, observed, layout, dtype, n_threads)
    with single_threaded_blas(), closing(slabs):
        if not few_passes:
            slabs.make_room(False)
        yield slabs


@contextmanager
def shared_among(n_threads: int) -> Iterator[None]:
    """For work outside the slabs, while their threads are idle: `in_parts` may use so many."""
    pool = ThreadPoolExecutor(n_threads, "pasd", limit_this_thread)
    with pool, sharing(pool, n_threads):
        yield
