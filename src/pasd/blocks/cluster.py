"""Slabs on the workers of a Dask cluster.

Each worker keeps one shard outside Dask's graph, and a pass is one call to all of them. So the
graph does not grow, and the scheduler has no lineage from which to rebuild a lost shard:
`WorkerLost` tells the caller to start again, or from a checkpoint.
"""

import contextlib
import pickle
import time
import uuid
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import dask
import dask.array as da
import distributed
from numpy.typing import DTypeLike

from pasd.blocks import worker
from pasd.blocks.layout import Layout
from pasd.blocks.lazy import LazySlabs, as_parts, equal_rows, from_parts, memory_limit
from pasd.blocks.slabs import Slab, WorkerLost, add_all, even_slices

_PATIENCE = 120  # seconds to wait for a first worker


class ClusterSlabs:
    """`bytes_moved` counts what the passes have sent to the workers and received from them."""

    def __init__(self, client: Any, data: Any, layout: Layout, n_threads: int | None) -> None:
        self.shape, self.dtype, self.room = layout.shape, data.dtype, memory_limit()
        self.bytes_moved = 0
        self._client, self._layout, self._data, self._job = client, layout, data, uuid.uuid4().hex

        workers = _workers(client)
        threads = {address: n_threads or info["nthreads"] for address, info in workers.items()}
        limits = {address: info["memory_limit"] or self.room for address, info in workers.items()}
        per_thread = min(limits[address] / threads[address] for address in workers)
        self._rows = equal_rows(data, sum(threads.values()), per_thread)
        shares = even_slices(len(self._rows), min(len(workers), len(self._rows)))
        self._shares = {a: self._rows[s] for a, s in zip(sorted(workers), shares, strict=False)}

        plans = {a: worker.Plan(rows, threads[a], limits[a]) for a, rows in self._shares.items()}
        try:
            self._run(worker.forget_orphans, client.run_on_scheduler(worker.clients))
            self._run(worker.create, self._job, client.id, plans, self.shape, self.dtype)
            self._load()
        except BaseException:
            self.close()
            raise

    def sum(self, function: Callable[..., Any], *arguments: Any) -> Any:
        return add_all(self._on_shards("sum", function, arguments))

    def allocate(self, *names: str, dtype: DTypeLike | None = None) -> None:
        self._on_shards("allocate", names, dtype)

    def release(self, *names: str) -> None:
        self._on_shards("release", names)

    def collect(
        self, function: Callable[..., Sequence[Any]], dtypes: Sequence[DTypeLike], *arguments: Any
    ) -> list[Any]:
        """Arrays that Dask can rebuild from the source if they need no state, and else futures."""
        if not self.sum(_holds_state):
            lazy = LazySlabs(self._data, self._rows, self._layout)
            return lazy.collect(function, dtypes, *arguments)
        self._on_shards("prepare", as_parts, (function, dtypes, *arguments))
        parts = [
            self._client.submit(worker.visit, self._job, rows, workers=[address], pure=False)
            for address, share in self._shares.items()
            for rows in share
        ]
        self._wait(parts)
        self._client.run_on_scheduler(worker.untie, [part.key for part in parts])
        return from_parts([dask.delayed(part) for part in parts], self._rows, self._layout, dtypes)

    def close(self) -> None:
        with contextlib.suppress(OSError, RuntimeError):  # a cluster that is gone holds nothing
            self._client.run(worker.forget, self._job, on_error="ignore")

    def _load(self) -> None:
        """Cut the source's blocks where one worker's rows end, and send each piece to its owner."""
        put, tasks = dask.delayed(worker.put), []
        for address, share in self._shares.items():
            start = share[0].start
            own = self._data[start : share[-1].stop]
            blocks, regions = own.to_delayed().ravel(), da.core.slices_from_chunks(own.chunks)
            with dask.annotate(workers=[address]):
                for (rows, *rest), block in zip(regions, blocks, strict=True):
                    region = slice(start + rows.start, start + rows.stop), *rest
                    tasks.append(put(self._job, region, block))
        self._wait(self._client.compute(tasks, optimize_graph=False))

    def _on_shards(self, method: str, *arguments: Any) -> list[Any]:
        message = pickle.dumps(arguments, protocol=5)  # the scheduler passes it on unopened
        replies = self._run(worker.apply, self._job, method, message)
        self.bytes_moved += sum(len(message) + len(reply) for reply in replies)
        return [pickle.loads(reply) for reply in replies]

    def _run(self, function: Callable[..., Any], *arguments: Any) -> list[Any]:
        self._check_workers()  # the scheduler would go on knocking at a lost one's door
        with self._noticing_losses():
            replies = self._client.run(function, *arguments, workers=list(self._shares))
        return [replies[address] for address in self._shares]

    def _wait(self, futures: list[Any]) -> None:
        while not all(future.done() for future in futures):
            self._check_workers()  # a task that is tied to a lost one would wait for ever
            with contextlib.suppress(TimeoutError):
                distributed.wait(futures, timeout=1)
        with self._noticing_losses():
            self._client.gather([future for future in futures if future.status != "finished"])

    @contextlib.contextmanager
    def _noticing_losses(self) -> Iterator[None]:
        try:
            yield
        except Exception:
            time.sleep(1)  # a broken connection is seen before the scheduler drops its worker
            self._check_workers()
            raise

    def _check_workers(self) -> None:
        if lost := set(self._shares) - set(self._client.nthreads()):
            raise WorkerLost(f"lost the worker at {', '.join(sorted(lost))}")


def _workers(client: Any) -> dict[str, Any]:
    try:
        client.wait_for_workers(1, timeout=_PATIENCE)
    except TimeoutError as error:
        raise ConnectionError("the cluster has no workers; start one with `dask worker`") from error
    return dict(client.scheduler_info(n_workers=-1)["workers"])


def _holds_state(slab: Slab) -> int:
    return len(slab.arrays) - 1
