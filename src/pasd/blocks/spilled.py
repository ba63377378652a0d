"""Slabs of a Dask array on this machine, kept on disk where memory runs out."""

import uuid
from collections.abc import Callable, Sequence
from contextlib import AbstractContextManager
from typing import Any

import dask
import dask.array as da
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.shard import Shard
from pasd.blocks.stateless import as_parts, equal_rows, from_parts, memory_limit, opaque
from pasd.blocks.storage import Store
from pasd.blocks.threads import shared_among


class SpilledSlabs(Shard):
    """The source is read once. The results read the slabs, which last as long as they do."""

    def __init__(self, data: Any, layout: Layout, n_threads: int) -> None:
        limit = memory_limit()
        self.room, self._layout, self._threads = limit // 4, layout, n_threads
        # If the tensor does not fit, the system's file cache makes better use of the memory.
        store = Store(
            limit / 3 if data.nbytes < limit / 3 else 0,
            dask.config.get("temporary-directory", None),
        )
        rows = equal_rows(data, n_threads, limit / n_threads)
        super().__init__(rows, layout.shape, data.dtype, n_threads, store)
        da.store(data, self, lock=False, scheduler="threads", num_workers=n_threads)

    def all_cores(self) -> AbstractContextManager[None]:
        return shared_among(self._threads)

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        visits = (self.visitor(r, as_parts, (function, dtypes, *arguments)) for r in self.rows)
        parts = [opaque(visit)() for visit in visits]
        return from_parts(parts, self.rows, self._layout, dtypes)

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex
