"""Slabs of a Dask array that keep no state: each is computed from its source when it is needed."""

import itertools
import math
import uuid
from collections.abc import Callable, Sequence
from functools import partial
from operator import getitem
from typing import Any

import dask
import dask.array as da
import numpy as np
from dask.highlevelgraph import HighLevelGraph
from dask.utils import parse_bytes
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.blas import single_threaded_blas
from pasd.blocks.fingerprints import fingerprint, require_same
from pasd.blocks.layout import Layout
from pasd.blocks.resources import available_memory
from pasd.blocks.slabs import Slab, add_all, as_data, visit_alone

_SLAB_BYTES, _MIN_ROWS = 2**23, 12  # larger than in memory, since each slab becomes a task
_ARRAYS_AT_WORK = 32  # a generous count of the slab-sized arrays that one thread may hold


def memory_limit() -> int:
    """The bytes that this process may use: Dask's "pasd.memory-limit", or half of those free."""
    limit = dask.config.get("pasd.memory-limit", None)
    return available_memory() // 2 if limit is None else int(parse_bytes(limit))


def lazy_data(values: Any, observed: Any, layout: Layout, dtype: np.dtype[Any]) -> Any:
    """The caller's tensor in the form of the slabs' "data", still in its own chunks."""
    meta = np.empty((0,) * values.ndim, dtype)
    if observed is not None:
        observed = da.asarray(observed).rechunk(values.chunks)
    data = da.map_blocks(partial(as_data, dtype=dtype), values, observed, meta=meta)
    return layout.inward(data)


def equal_rows(data: Any, threads: int, memory_per_thread: float) -> list[slice]:
    """Slabs of one thickness, but for the last, as chunked file formats need."""
    length, row = len(data), math.prod(data.shape[1:]) * data.dtype.itemsize
    wanted = min(max(_SLAB_BYTES // row, _MIN_ROWS), -(-length // threads))
    thickness = max(min(wanted, int(memory_per_thread) // (_ARRAYS_AT_WORK * row)), 1)
    return [slice(start, min(start + thickness, length)) for start in range(0, length, thickness)]


def from_parts(
    parts: Sequence[Any], rows: list[slice], layout: Layout, dtypes: Sequence[DTypeLike]
) -> list[Any]:
    """Dask arrays in the caller's axes, from one delayed tuple of arrays for each slab."""
    chunks = (tuple(part.stop - part.start for part in rows), *((n,) for n in layout.shape[1:]))
    corner = (0,) * (len(chunks) - 1)
    arrays = []
    for k, dtype in enumerate(dtypes):
        name = f"pasd-part-{uuid.uuid4().hex}"
        tasks: dict[Any, Any] = {
            (name, n, *corner): (getitem, p.key, k) for n, p in enumerate(parts)
        }
        graph = HighLevelGraph.from_collections(name, tasks, dependencies=parts)
        arrays.append(layout.outward(da.Array(graph, name, chunks, dtype=dtype)))
    return arrays


def from_rows(function: Callable[[slice], Array], like: Any, layout: Layout) -> Any:
    """A Dask array like one from `from_parts`, whose slabs follow from their rows alone."""
    edges = itertools.accumulate(layout.inward(like).chunks[0], initial=0)
    rows = list(itertools.starmap(slice, itertools.pairwise(edges)))
    job = opaque(partial(_on_rows, function))
    return from_parts(list(map(job, rows)), rows, layout, [like.dtype])[0]


def _on_rows(function: Callable[[slice], Array], rows: slice) -> tuple[Array]:
    with single_threaded_blas():
        return (function(rows),)


def opaque(function: Callable[..., Any]) -> Any:
    """One node of the graph, which Dask neither copies for each task nor looks into."""
    return dask.delayed(function, name=f"pasd-{uuid.uuid4().hex}")


def as_parts(
    slab: Slab,
    function: Callable[..., Sequence[Array]],
    dtypes: Sequence[DTypeLike],
    *arguments: Any,
) -> tuple[Array, ...]:
    return tuple(map(np.asarray, function(slab, *arguments), dtypes))


def fingerprints(slab: Slab) -> list[Array]:
    return [fingerprint(slab["data"])]


class LazySlabs:
    """Each slab must match its entry in `prints`, which the first `sum` takes if none are given."""

    def __init__(
        self, data: Any, rows: list[slice], layout: Layout, prints: Sequence[Array] = ()
    ) -> None:
        self.shape, self.dtype, self.rows, self._layout = layout.shape, data.dtype, rows, layout
        self._data, self._prints = data, prints

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        if self._prints:
            return add_all(dask.compute(*self._mapped(function, arguments)))
        parts = self._mapped(_with_fingerprints, (function, *arguments))
        total, self._prints = add_all(dask.compute(*parts))
        return total

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        # The arrays are optimised when they are computed. Doing so twice would give one key two
        # definitions, which a scheduler warns of, and then never forgets.
        parts = self._mapped(as_parts, (function, dtypes, *arguments), optimised=False)
        return from_parts(parts, self.rows, self._layout, dtypes)

    def _mapped(
        self, function: Callable[..., Any], arguments: tuple[Any, ...], optimised: bool = True
    ) -> list[Any]:
        chunks = (tuple(part.stop - part.start for part in self.rows), *self.shape[1:])
        blocks = self._data.rechunk(chunks).to_delayed(optimize_graph=optimised).ravel()
        job = opaque(partial(_call, function, arguments))
        prints: Sequence[Any] = self._prints or [None] * len(blocks)
        return list(map(job, (rows.start for rows in self.rows), blocks, prints))


def _with_fingerprints(slab: Slab, function: Callable[..., Any], *arguments: Any) -> Any:
    return function(slab, *arguments), fingerprints(slab)


def _call(
    function: Callable[..., Any],
    arguments: tuple[Any, ...],
    start: int,
    block: Array,
    before: Array | None,
) -> Any:
    data = {"data": as_data(block, None, block.dtype)}
    if before is not None:
        require_same(data["data"], before)
    return visit_alone(function, slice(start, start + len(block)), data, *arguments)
