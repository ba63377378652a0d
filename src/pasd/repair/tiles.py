"""Overlapping tiles, each repaired on its own: they bound the memory and share out the work."""

import itertools
import math
from collections.abc import Iterable
from typing import NamedTuple

from pasd.axes.description import Axes
from pasd.linalg.sharing import even_slices


class Limits(NamedTuple):
    """How large a tile may be, and how far it reads into its neighbours."""

    entries: int
    gram: int  # beyond this order an eigendecomposition costs more than the rest of a pass
    overlap: int


REPAIRING = Limits(1_200_000, 600, 3)
LOGS = Limits(2**19, 256, 10_000)  # a reading may depend on others weeks away
DENOISING = Limits(5_000_000, 800, 12)  # every band and every similar patch helps to average


class Tile(NamedTuple):
    """What a tile reads of the tensor, what it writes, and where that lies within it."""

    reads: tuple[slice, ...]
    writes: tuple[slice, ...]
    inner: tuple[slice, ...]

    @property
    def size(self) -> int:
        return math.prod(side.stop - side.start for side in self.reads)


def cut_tiles(shape: tuple[int, ...], limits: Limits = REPAIRING) -> list[Tile]:
    """Cut by the shape alone, so that the answer is the same for any number of threads."""
    counts = [1] * len(shape)
    while True:
        sides = [-(-length // count) for length, count in zip(shape, counts, strict=True)]
        entries = math.prod(sides)
        if entries <= limits.entries and all(min(n, entries // n) <= limits.gram for n in sides):
            break
        counts[sides.index(max(sides))] += 1
    return _tile_grid(shape, counts, limits)


def cut_log(axes: Axes) -> list[Tile]:
    """Cut a log into groups of columns, and those into stretches of whole periods."""
    shape, counts, slowest = axes.shape, [1] * len(axes.shape), axes.timeline[0]

    def entries(among: Iterable[int]) -> int:
        return math.prod(-(-shape[axis] // counts[axis]) for axis in among)

    while entries(axes.variables) > LOGS.gram:
        counts[max(axes.variables, key=lambda axis: entries([axis]))] += 1
    counts[slowest] = min(-(-entries(range(len(shape))) // LOGS.entries), shape[slowest])
    return _tile_grid(shape, counts, LOGS)


def _tile_grid(shape: tuple[int, ...], counts: list[int], limits: Limits) -> list[Tile]:
    """Return so many tiles along each axis, in C order."""
    tiles = []
    for writes in itertools.product(*map(even_slices, shape, counts)):
        sides = zip(writes, shape, strict=True)
        reads, inner = zip(*(_widened(*side, limits.overlap) for side in sides), strict=True)
        tiles.append(Tile(reads, writes, inner))
    return tiles


def _widened(side: slice, length: int, overlap: int) -> tuple[slice, slice]:
    overlap = min(overlap, (side.stop - side.start) // 8)
    start = max(side.start - overlap, 0)
    reads = slice(start, min(side.stop + overlap, length))
    return reads, slice(side.start - start, side.stop - start)
