"""Where a tensor's slabs live: in memory, on this machine's disk, or on a cluster."""

from collections.abc import Callable
from contextlib import closing
from typing import TypeVar

from pasd.blocks.layout import Layout
from pasd.blocks.resources import usable_cores
from pasd.blocks.slabs import Slabs, WorkerLost
from pasd.blocks.threads import threaded_slabs
from pasd.verbs.checks.tensors import Tensor

Result = TypeVar("Result")
_MOST_LOSSES = 5


def on_slabs(
    job: Callable[[Slabs], Result], tensor: Tensor, layout: Layout, n_threads: int | None
) -> Result:
    """Run `job` on the tensor's slabs, and again on the remaining workers if one is lost."""
    values, observed, threads = tensor.values, tensor.observed, n_threads or usable_cores()
    if not tensor.lazy:
        with threaded_slabs(values, observed, layout, tensor.dtype, threads) as slabs:
            return job(slabs)

    from pasd.blocks.keeping import current_client
    from pasd.blocks.spilled import SpilledSlabs
    from pasd.blocks.stateless import lazy_data

    data = lazy_data(values, observed, layout, tensor.dtype)
    if (client := current_client()) is None:
        with closing(SpilledSlabs(data, layout, threads)) as spilled:
            return job(spilled)

    from pasd.blocks.cluster import ClusterSlabs, seceded

    for _ in range(_MOST_LOSSES):
        try:
            with seceded(), closing(ClusterSlabs(client, data, layout, n_threads)) as remote:
                return job(remote)
        except WorkerLost as error:
            last = error
    raise ConnectionError(
        f"gave up after losing {_MOST_LOSSES} workers ({last}); their logs should say why, "
        "and too little memory is the usual cause"
    ) from last
