"""Functions of arrays in memory, applied to overlapping tiles of lazy ones."""

import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.array as da
import numpy as np

from pasd._types import Array
from pasd.blocks.keeping import kept
from pasd.blocks.pieces import broadcast_part
from pasd.repair.outcome import merge_outcomes
from pasd.repair.pipeline import Repaired, Report
from pasd.repair.tiles import Tile

Job = Callable[[Array, Array, Array, Report], Repaired]


class _Cancellation:
    """A `Report` that raises once cancelled, as Dask lets running tasks finish after Ctrl-C."""

    def __init__(self) -> None:
        self.requested = threading.Event()

    def __call__(self, fraction: float) -> None:
        if self.requested.is_set():
            raise CancelledError

    def __reduce__(self) -> tuple[Any, ...]:
        return _Cancellation, ()  # nobody waits for the tasks of a cluster


def by_tiles(
    jobs: Sequence[tuple[Tile, Job]],
    dtypes: Sequence[Any],
    values: Any,
    observed: Any,
    domain: Any,
    n_threads: int,
) -> tuple[Any, Repaired]:
    """Run the jobs, and return where the tensor was observed and their arrays, joined and kept.

    The tiles are in C order, and the arrays have these `dtypes`.
    """
    grid = [len({tile.writes[axis].start for tile, _ in jobs}) for axis in range(values.ndim)]
    dtypes, cancellation = (bool, *dtypes), _Cancellation()
    wholes, outcomes = [np.empty(grid, object) for _ in dtypes], []
    for index, ((reads, writes, inner), job) in zip(np.ndindex(*grid), jobs, strict=True):
        task = dask.delayed(_with_observed, nout=len(dtypes) + 1)
        parts = values[reads], observed[reads], broadcast_part(domain, reads)
        *tiles, outcome = task(job, *map(_as_one_task, parts), cancellation)
        shape = [side.stop - side.start for side in writes]
        for whole, tile, dtype in zip(wholes, tiles, dtypes, strict=True):
            whole[index] = da.from_delayed(tile[inner], shape, dtype)
        outcomes.append(outcome)
    try:
        arrays, outcomes = kept([da.block(whole.tolist()) for whole in wholes], outcomes, n_threads)
    except BaseException:
        cancellation.requested.set()
        raise
    observed, *arrays = (array.rechunk(values.chunks) for array in arrays)
    return observed, Repaired(arrays, merge_outcomes(outcomes))


def _as_one_task(array: Any) -> Any:
    """Return a lazy array as one delayed block, whose graph is left as it is.

    `delayed` would optimise each argument apart. Tasks that they share would then have two
    definitions, on which a scheduler now and then fails.
    """
    if not isinstance(array, da.Array):
        return array
    return array.rechunk(-1).to_delayed(optimize_graph=False).item()


def _with_observed(
    job: Job, values: Array, observed: Array, domain: Array, cancellation: Report
) -> tuple[Any, ...]:
    arrays, outcome = job(values, observed, domain, cancellation)
    return observed, *arrays, outcome
