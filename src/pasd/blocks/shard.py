"""The slabs that one process holds of a tensor that may be larger than its memory."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from functools import partial
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.blocks.slabs import Scratch, Slab, add_all, divided, visit_alone
from pasd.blocks.storage import Store, StoredArrays
from pasd.linalg.sharing import even_slices


class Shard:
    """`sum`, `allocate`, `release`, `divide` and `make_room` are those of `Slabs`."""

    def __init__(
        self,
        rows: list[slice],
        shape: tuple[int, ...],
        dtype: DTypeLike,
        threads: int,
        store: Store,
    ) -> None:
        self.rows, self.shape, self.dtype = rows, shape, np.dtype(dtype)
        self._arrays = [(part, StoredArrays(store)) for part in rows]
        shares = even_slices(len(rows), min(threads, len(rows)))
        self._shares = [(self._arrays[share], Scratch()) for share in shares]
        self._interrupted = False
        self.allocate("data")

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        """Copy what belongs here of a block of the tensor, which lies at `region`."""
        for rows, arrays in self._arrays:
            start, stop = max(rows.start, region[0].start), min(rows.stop, region[0].stop)
            if start < stop:
                target = arrays.writable("data")[start - rows.start : stop - rows.start]
                target[:, *region[1:]] = block[start - region[0].start : stop - region[0].start]

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        def run(share: list[tuple[slice, StoredArrays]], scratch: Scratch) -> Any:
            slabs = (Slab(rows, arrays, scratch) for rows, arrays in share if not self._interrupted)
            return add_all(_visit(slab, function, arguments) for slab in slabs)

        pool = ThreadPoolExecutor(len(self._shares), "pasd", limit_this_thread)
        with single_threaded_blas(), pool:
            try:
                return add_all(pool.map(run, *zip(*self._shares, strict=True)))
            except BaseException:
                self._interrupted = True
                raise

    def prepare(self, function: Callable[..., Any], arguments: tuple[Any, ...]) -> None:
        """Hold a call for later, so that its arguments travel only once."""
        self.prepared = function, arguments

    def visitor(
        self, rows: slice, function: Callable[..., Any], arguments: tuple[Any, ...]
    ) -> Callable[[], Any]:
        """The call of `function` on one slab, to be made from any thread or process."""
        return partial(visit_alone, _visit, rows, self.arrays_of(rows), function, arguments)

    def arrays_of(self, rows: slice) -> StoredArrays:
        return self._arrays[self.rows.index(rows)][1]

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        for rows, arrays in self._arrays:
            for name in names:
                shape = (rows.stop - rows.start, *self.shape[1:])
                arrays.allocate(name, shape, dtype or self.dtype)

    def release(self, *names: str) -> None:
        for _, arrays in self._arrays:
            for name in names:
                del arrays[name]

    def divide(self, unit: float) -> None:
        self.sum(_divide, unit)

    def make_room(self, needed: bool) -> None:
        """The store keeps to its budget already."""

    def close(self) -> None:
        """Only the scratch arrays go, as results may still read the slabs."""
        self._shares = [(share, Scratch()) for share, _ in self._shares]


def _divide(slab: Slab, unit: float) -> None:
    slab["data"] = divided(slab["data"], unit)


def _visit(slab: Slab, function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    try:
        return function(slab, *arguments)
    finally:
        assert isinstance(slab.arrays, StoredArrays)
        slab.arrays.rest()
