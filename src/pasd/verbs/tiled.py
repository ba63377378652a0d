"""A function of arrays in memory, applied to overlapping tiles of lazy ones."""

import itertools
import math
from collections.abc import Callable
from typing import Any

import dask
import dask.array as da
import numpy as np

from pasd._types import Array
from pasd.blocks.keeping import kept
from pasd.blocks.slabs import even_slices
from pasd.solvers.repair.tiles import widened_side

_ENTRIES = 2**21
_THINNEST = 24


def by_tiles(
    function: Callable[[Array, Array], tuple[Array, Any]],
    values: Any,
    observed: Any,
    n_threads: int,
) -> tuple[Any, list[Any]]:
    """`function` returns a tile and a small note. Returns the tiles joined, and the notes."""
    sides = list(map(even_slices, values.shape, _counts(values)))
    tiles, notes = np.empty([len(side) for side in sides], object), []
    for index, writes in zip(np.ndindex(tiles.shape), itertools.product(*sides), strict=True):
        reads, inner = zip(*map(widened_side, writes, values.shape), strict=True)
        tile, note = dask.delayed(function, nout=2)(values[reads], observed[reads])
        shape = [side.stop - side.start for side in writes]
        tiles[index] = da.from_delayed(tile[inner], shape, values.dtype)
        notes.append(note)
    return kept(da.block(tiles.tolist()), notes, n_threads)


def _counts(values: Any) -> list[int]:
    """Tiles follow the chunks, so that each needs few, but are not too thin to learn on."""
    pairs = zip(values.shape, values.chunksize, strict=True)
    counts = [max(length // max(chunk, _THINNEST), 1) for length, chunk in pairs]
    while (
        math.prod(sides := [n // k for n, k in zip(values.shape, counts, strict=True)]) > _ENTRIES
    ):
        counts[sides.index(max(sides))] += 1
    return counts
