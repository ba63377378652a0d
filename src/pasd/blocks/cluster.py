"""Slabs on the workers of a Dask cluster.

Each worker keeps one `Shard` outside Dask's graph, and a pass is one short-lived task on each. So
the graph does not grow, and the scheduler has no lineage from which to rebuild a lost shard:
`WorkerLost` tells the caller to start again, or from a checkpoint.
"""

import contextlib
import pickle
import uuid
from collections.abc import Callable, Sequence
from typing import Any

import dask
import dask.array as da
import distributed
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.lazy import LazySlabs, as_parts, equal_rows, from_parts, memory_limit
from pasd.blocks.shard import Shard
from pasd.blocks.slabs import Slab, WorkerLost, add_all, even_slices
from pasd.blocks.storage import Store

_PATIENCE = 120  # seconds to wait for a first worker
_shards: dict[str, tuple[str, Shard]] = {}  # on a worker: by job, its client and its shard


class ClusterSlabs:
    def __init__(self, client: Any, data: Any, layout: Layout, n_threads: int | None) -> None:
        self.shape, self.dtype, self.room = layout.shape, data.dtype, memory_limit()
        self._client, self._layout, self._data = client, layout, data
        self._job = uuid.uuid4().hex
        self.bytes_moved = 0
        try:
            client.wait_for_workers(1, timeout=_PATIENCE)
        except TimeoutError as error:
            raise ConnectionError(
                "the cluster has no workers; start one with `dask worker`"
            ) from error
        workers = client.scheduler_info(n_workers=-1)["workers"]
        threads = {address: n_threads or info["nthreads"] for address, info in workers.items()}
        limits = {address: info["memory_limit"] or self.room for address, info in workers.items()}
        per_thread = min(limits[address] / threads[address] for address in workers)
        self._rows = equal_rows(data, sum(threads.values()), per_thread)
        shares = even_slices(len(self._rows), min(len(workers), len(self._rows)))
        self._shares = {a: self._rows[s] for a, s in zip(sorted(workers), shares, strict=False)}
        client.run(_forget_orphans, client.run_on_scheduler(_clients), on_error="ignore")
        try:
            self._gather(
                self._submit(
                    a, _create, client.id, rows, self.shape, self.dtype, threads[a], limits[a]
                )
                for a, rows in self._shares.items()
            )
            self._load()
        except BaseException:
            self.close()
            raise

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return add_all(self._on_each("sum", function, arguments))

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        self._on_each("allocate", names, dtype)

    def release(self, *names: str) -> None:
        self._on_each("release", names)

    def collect(
        self, function: Callable[..., Sequence[Array]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        """Arrays that Dask can rebuild from the source if they need no state, and else futures."""
        if not self.sum(_holds_state):
            return LazySlabs(self._data, self._rows, self._layout).collect(
                function, dtypes, *arguments
            )
        message = pickle.dumps((as_parts, (function, dtypes, *arguments)), protocol=5)
        parts = []
        for address, share in self._shares.items():
            sent = self._submit(address, _keep, message)
            parts += [self._submit(address, _visit, rows, sent) for rows in share]
        self._wait(parts)
        return from_parts([dask.delayed(part) for part in parts], self._rows, self._layout, dtypes)

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # a cluster that is gone holds nothing
            self._client.run(_forget, self._job, on_error="ignore")

    def _load(self) -> None:
        """Cut the source's blocks where one worker's rows end, and send each piece to its owner."""
        puts = []
        for address, share in self._shares.items():
            start = share[0].start
            own = self._data[start : share[-1].stop]
            blocks = own.to_delayed().ravel()
            with dask.annotate(workers=[address]):
                for region, block in zip(
                    da.core.slices_from_chunks(own.chunks), blocks, strict=True
                ):
                    rows = slice(start + region[0].start, start + region[0].stop)
                    puts.append(dask.delayed(_put)(self._job, (rows, *region[1:]), block))
        self._gather(self._client.compute(puts, optimize_graph=False))

    def _on_each(self, method: str, *arguments: Any) -> list[Any]:
        # As bytes, which the scheduler passes on without opening.
        message = pickle.dumps(arguments, protocol=5)
        replies = self._gather(self._submit(a, _apply, method, message) for a in self._shares)
        self.bytes_moved += sum(len(message) + len(reply) for reply in replies)
        return [pickle.loads(reply) for reply in replies]

    def _submit(self, address: str, function: Callable[..., Any], *arguments: Any) -> Any:
        with dask.config.set({"distributed.admin.large-graph-warning-threshold": "1TB"}):
            return self._client.submit(
                function, self._job, *arguments, workers=[address], pure=False
            )

    def _gather(self, futures: Any) -> list[Any]:
        futures = list(futures)
        self._wait(futures)
        while True:  # a worker may still be lost while its result is fetched
            try:
                return [future.result(timeout=1) for future in futures]
            except TimeoutError:
                self._check_workers()

    def _wait(self, futures: list[Any]) -> None:
        """A task that is tied to a lost worker would wait for ever."""
        while not all(future.done() for future in futures):
            try:
                distributed.wait(futures, timeout=1)
            except TimeoutError:
                self._check_workers()
        for future in futures:
            if future.status != "finished":
                self._check_workers()
                future.result()

    def _check_workers(self) -> None:
        if lost := set(self._shares) - set(self._client.nthreads()):
            raise WorkerLost(f"lost the worker at {', '.join(sorted(lost))}")


# On a worker


def _create(
    job: str,
    client: str,
    rows: list[slice],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    threads: int,
    limit: int,
) -> None:
    worker = distributed.get_worker()
    # Dask pauses a worker whose memory nears its limit, so the state takes under half of it.
    store = Store(0.4 * limit, worker.local_directory)
    _shards[job + worker.address] = client, Shard(rows, shape, dtype, threads, store)


def _shard(job: str) -> Shard:
    address = distributed.get_worker().address
    if job + address not in _shards:
        raise WorkerLost(f"the worker at {address} no longer holds its part of the solve")
    return _shards[job + address][1]


def _holds_state(slab: Slab) -> int:
    return len(slab.arrays) - 1


def _put(job: str, region: tuple[slice, ...], block: Array) -> None:
    _shard(job).put(region, block)


def _apply(job: str, method: str, message: bytes) -> bytes:
    return pickle.dumps(getattr(_shard(job), method)(*pickle.loads(message)), protocol=5)


def _keep(job: str, message: bytes) -> Any:
    return pickle.loads(message)


def _visit(job: str, rows: slice, call: tuple[Any, ...]) -> Any:
    return _shard(job).visit(rows, *call)


def _forget(job: str, dask_worker: Any) -> None:
    _shards.pop(job + dask_worker.address, None)


def _forget_orphans(clients: list[str]) -> None:
    """A client that was killed could not release its shards."""
    for key, (client, _) in list(_shards.items()):
        if client not in clients:
            _shards.pop(key, None)


def _clients(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.clients)
