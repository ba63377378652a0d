"""A function of arrays in memory, applied to overlapping tiles of lazy ones."""

import math
import threading
from collections.abc import Callable, Sequence
from concurrent.futures import CancelledError
from typing import Any

import dask
import dask.array as da
import numpy as np
from numpy.typing import DTypeLike

from pasd.blocks.keeping import kept
from pasd.repair.tiles import DENOISING, REPAIRING, tile_grid

_ENTRIES = 2**21
_THINNEST = 24


class _Alarm:
    """Dask leaves running tasks to finish after Ctrl-C or an error, so they must ask to be told."""

    def __init__(self) -> None:
        self.rung = threading.Event()

    def __call__(self, fraction: float) -> None:
        if self.rung.is_set():
            raise CancelledError

    def __reduce__(self) -> tuple[Any, ...]:
        return _Alarm, ()  # nobody waits for the tasks of a cluster


def by_tiles(
    function: Callable[..., tuple[Any, ...]],
    dtypes: Sequence[DTypeLike],
    values: Any,
    observed: Any,
    n_threads: int,
    denoise: bool = False,
) -> tuple[list[Any], list[Any]]:
    """The tiles joined, and the notes.

    `function(values, observed, report)` returns a tile of each of `dtypes`, and then a small note.
    It calls `report` often, and that raises if the work has been abandoned.
    """
    grid, alarm = (_joined_counts if denoise else _counts)(values), _Alarm()
    task = dask.delayed(function, nout=len(dtypes) + 1)
    wholes, notes = [np.empty(grid, object) for _ in dtypes], []
    cut = tile_grid(values.shape, grid, DENOISING if denoise else REPAIRING)
    for index, (reads, writes, inner) in zip(np.ndindex(*grid), cut, strict=True):
        *tiles, note = task(values[reads], observed[reads], alarm)
        shape = [side.stop - side.start for side in writes]
        for whole, tile, dtype in zip(wholes, tiles, dtypes, strict=True):
            whole[index] = da.from_delayed(tile[inner], shape, dtype)
        notes.append(note)
    try:
        return kept([da.block(whole.tolist()) for whole in wholes], notes, n_threads)
    except BaseException:
        alarm.rung.set()
        raise


def _counts(values: Any) -> list[int]:
    """Tiles follow the chunks, so that each needs few, but are not too thin to learn on."""
    pairs = zip(values.shape, values.chunksize, strict=True)
    counts = [max(length // max(chunk, _THINNEST), 1) for length, chunk in pairs]
    while (
        math.prod(sides := [n // k for n, k in zip(values.shape, counts, strict=True)]) > _ENTRIES
    ):
        counts[sides.index(max(sides))] += 1
    return counts


def _joined_counts(values: Any) -> list[int]:
    """The shortest sides grow while there is room, since a small tile has little to average."""
    counts = _counts(values)
    while cut := [axis for axis, count in enumerate(counts) if count > 1]:
        fewer = counts.copy()
        fewer[min(cut, key=lambda axis: values.shape[axis] / counts[axis])] -= 1
        pairs = zip(values.shape, fewer, strict=True)
        if math.prod(min(n / k + 2 * DENOISING.overlap, n) for n, k in pairs) > DENOISING.entries:
            break
        counts = fewer
    return counts
