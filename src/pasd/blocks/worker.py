"""The cluster's side of `cluster.py`. Dask fills in `dask_worker` and `dask_scheduler`."""

import asyncio
import pickle
from typing import Any, NamedTuple

import distributed
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.shard import Shard
from pasd.blocks.slabs import WorkerLost
from pasd.blocks.storage import Store

# By job and worker, since workers may share a process: the client's id, and the shard.
_shards: dict[tuple[str, str], tuple[str, Shard]] = {}


class Plan(NamedTuple):
    rows: list[slice]
    threads: int
    memory_limit: int


async def create(
    job: str,
    client: str,
    plans: dict[str, Plan],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    dask_worker: Any,
) -> None:
    rows, threads, limit = plans[dask_worker.address]
    # Dask pauses a worker whose memory nears its limit, so the state takes under half of it.
    store = Store(0.4 * limit, dask_worker.local_directory)
    shard = await asyncio.to_thread(Shard, rows, shape, dtype, threads, store)
    _shards[job, dask_worker.address] = client, shard


async def apply(job: str, method: str, message: bytes, dask_worker: Any) -> bytes:
    """Call a method of the shard, off the event loop, which must go on sending heartbeats."""
    call = getattr(_shard(job, dask_worker), method)
    return await asyncio.to_thread(lambda: pickle.dumps(call(*pickle.loads(message)), protocol=5))


def put(job: str, region: tuple[slice, ...], block: Array) -> None:
    _shard(job, distributed.get_worker()).put(region, block)


def visit(job: str, rows: slice) -> Any:
    shard = _shard(job, distributed.get_worker())
    return shard.visit(rows, *shard.prepared)


def forget(job: str, dask_worker: Any) -> None:
    _shards.pop((job, dask_worker.address), None)


def forget_orphans(connected: list[str]) -> None:
    """A client that was killed could not release its shards."""
    for key, (client, _) in list(_shards.items()):
        if client not in connected:
            _shards.pop(key, None)


def untie(keys: list[str], dask_scheduler: Any) -> None:
    """If their worker is lost, these tasks should fail on another, and not wait for it for ever."""
    dask_scheduler.set_restrictions({key: set() for key in keys})


def clients(dask_scheduler: Any) -> list[str]:
    return list(dask_scheduler.clients)


def _shard(job: str, dask_worker: Any) -> Shard:
    if (job, dask_worker.address) not in _shards:
        raise WorkerLost("a worker that held a part of the solve was lost; run the solve again")
    return _shards[job, dask_worker.address][1]
