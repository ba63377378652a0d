"""The cluster's side of `cluster.py`. Dask fills in `dask_worker` and `dask_scheduler`."""

import asyncio
import contextlib
from collections.abc import Callable
from itertools import chain
from typing import Any, NamedTuple

import distributed
from distributed.core import clean_exception, error_message
from distributed.protocol import to_serialize
from numpy.typing import DTypeLike

from pasd._types import Array
from pasd.blocks.parcels import Parcel
from pasd.blocks.shard import Shard
from pasd.blocks.slabs import WorkerLost, add_all, visit_alone
from pasd.blocks.storage import Store

LEASE = "pasd-lease-"
_LEASE_CHECK = 0.5  # seconds

# By job and worker, since workers may share a process.
_shards: dict[tuple[str, str], Shard] = {}
_watchers: set[asyncio.Task[None]] = set()  # the event loop holds its tasks only weakly


class Leases(distributed.SchedulerPlugin):
    """An adaptive cluster would take a worker for idle, as it cannot see the shard at work."""

    name, idempotent = "pasd-leases", True

    def valid_workers_downscaling(self, scheduler: Any, workers: list[Any]) -> list[Any]:
        return [w for w in workers if not any(str(t.key).startswith(LEASE) for t in w.has_what)]


class Plan(NamedTuple):
    lease: str
    rows: list[slice]
    threads: int
    memory_limit: int


async def create(
    job: str,
    plans: dict[str, Plan],
    shape: tuple[int, ...],
    dtype: DTypeLike,
    dask_worker: Any,
) -> None:
    lease, rows, threads, limit = plans[dask_worker.address]
    # Dask pauses a worker whose memory nears its limit, so the state takes under half of it.
    store = Store(0.4 * limit, dask_worker.local_directory)
    shard = await asyncio.to_thread(Shard, rows, shape, dtype, threads, store)
    _shards[job, dask_worker.address] = shard
    _listen(dask_worker)
    watcher = asyncio.create_task(_forget_after(lease, job, dask_worker))
    _watchers.add(watcher)
    watcher.add_done_callback(_watchers.discard)


async def apply(job: str, message: Parcel, others: list[str], dask_worker: Any) -> Parcel:
    """Call a method of this worker's shard and of those of `others`, and add up the results.

    Each half of the others is left to its first worker, so the message goes down a binary tree,
    and the sums come up it in the order of the rows. The work is done off the event loop, which
    must go on sending heartbeats.
    """
    shard, middle = _shard(job, dask_worker), len(others) // 2
    relays = (
        dask_worker.rpc(half[0]).pasd_apply(job=job, message=message.addressed(), others=half[1:])
        for half in (others[:middle], others[middle:])
        if half
    )
    work = asyncio.to_thread(lambda: message.opened()(shard))
    # After a failure the rest still finish, so that none is at work when its shard is dropped.
    outcomes: list[Any] = await asyncio.gather(work, *relays, return_exceptions=True)
    for outcome in outcomes:
        if isinstance(outcome, BaseException):
            raise outcome
    parts = chain(outcomes[:1], (received(reply).opened() for reply in outcomes[1:]))
    return await asyncio.to_thread(lambda: Parcel.of(add_all(parts)))


def received(reply: dict[str, Any]) -> Parcel:
    """The total that `apply` gave on another worker, or its error."""
    if "total" not in reply:
        _, error, traceback = clean_exception(**reply)
        assert error is not None
        raise error.with_traceback(traceback)
    return Parcel(reply["total"])


def put(job: str, region: tuple[slice, ...], block: Array) -> None:
    _shard(job, distributed.get_worker())[region] = block


def hand_over(job: str, part: Callable[[Shard], Any], twin: str) -> Any:
    """A `part` of the shard that is here, or if that gives None, the task's that has a copy."""
    here = distributed.get_worker()
    _listen(here)
    if (shard := _shards.get((job, here.address))) and (own := part(shard)) is not None:
        return own
    # As a dependency the twin would be waited for, even if it was lost too.
    return asyncio.run_coroutine_threadsafe(_copy_of(twin, here), here.loop.asyncio_loop).result()


def arrays_at(rows: slice, shard: Shard) -> dict[str, Array] | None:
    return shard.arrays_of(rows).in_memory() if rows in shard.rows else None


def call(prepared: tuple[Any, tuple[Any, ...]], rows: slice, arrays: dict[str, Array]) -> Any:
    function, arguments = prepared
    return visit_alone(function, rows, arrays, *arguments)


def forget(job: str, dask_worker: Any) -> None:
    _shards.pop((job, dask_worker.address), None)


def untie(keys: list[str], dask_scheduler: Any) -> None:
    """If their worker is lost, these tasks should run on another, and not wait for it for ever."""
    dask_scheduler.set_restrictions({key: set() for key in keys})


def _listen(dask_worker: Any) -> None:
    """Let the client and other workers call `apply` on this one, and copy its results."""

    async def pasd_apply(job: str, message: list[Array], others: list[str]) -> Any:
        try:
            return {"total": (await apply(job, Parcel(message), others, dask_worker)).addressed()}
        except Exception as error:  # if it were raised, the scheduler would pass on only its text
            return error_message(error)

    def pasd_result(key: str) -> dict[str, Any]:
        return {"result": to_serialize(dask_worker.data[key])}

    dask_worker.handlers.update(pasd_apply=pasd_apply, pasd_result=pasd_result)


async def _forget_after(lease: str, job: str, dask_worker: Any) -> None:
    """A killed client cannot release its shards, but the scheduler releases its tasks."""
    while lease in dask_worker.data and (job, dask_worker.address) in _shards:
        await asyncio.sleep(_LEASE_CHECK)
    forget(job, dask_worker)


async def _copy_of(key: str, dask_worker: Any) -> Any:
    """The result of a task, straight from a worker that holds it."""
    holders = await dask_worker.scheduler.who_has(keys=[key])
    for address in holders.get(key, ()):
        with contextlib.suppress(OSError, KeyError):  # it may have been lost just now
            return (await dask_worker.rpc(address).pasd_result(key=key))["result"]
    raise WorkerLost("the workers that held a part of the result were lost; run the solve again")


def _shard(job: str, dask_worker: Any) -> Shard:
    if (job, dask_worker.address) not in _shards:
        raise WorkerLost("a worker that held a part of the solve was lost; run the solve again")
    return _shards[job, dask_worker.address]
