"""Slabs of a Dask array on this machine, kept on disk where memory runs out."""

import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.shard import Shard
from pasd.blocks.stateless import as_parts, equal_rows, from_parts, memory_limit
from pasd.blocks.storage import Store


class SpilledSlabs:
    """The source is read once. The results read the slabs, which last as long as they do."""

    def __init__(self, data: Any, layout: Layout, n_threads: int) -> None:
        limit = memory_limit()
        self.shape, self.dtype, self.room = layout.shape, data.dtype, limit // 4
        self._layout, self._rows = layout, equal_rows(data, n_threads, limit / n_threads)
        # If the tensor does not fit, the system's file cache makes better use of the memory.
        store = Store(
            limit / 3 if data.nbytes < limit / 3 else 0,
            dask.config.get("temporary-directory", None),
        )
        self._shard = Shard(self._rows, self.shape, self.dtype, n_threads, store)
        da.store(data, _Target(self._shard), lock=False, scheduler="threads", num_workers=n_threads)

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return self._shard.sum(function, arguments)

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        self._shard.allocate(names, dtype)

    def release(self, *names: str) -> None:
        self._shard.release(names)

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        visits = (
            self._shard.visitor(r, as_parts, (function, dtypes, *arguments)) for r in self._rows
        )
        parts = [dask.delayed(visit, name=f"pasd-{uuid.uuid4().hex}")() for visit in visits]
        return from_parts(parts, self._rows, self._layout, dtypes)

    def close(self) -> None:
        self._shard.drop_scratch()


class _Target:
    def __init__(self, shard: Shard) -> None:
        self._shard = shard

    def __setitem__(self, region: tuple[slice, ...], block: Array) -> None:
        self._shard.put(region, block)

    def __dask_tokenize__(self) -> str:
        return uuid.uuid4().hex
