"""The repair of one real array in memory: normalise, screen for gross damage, mend each tile."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.repair.flat_areas import flat_areas
from pasd.repair.lines import damaged_lines, ordered_axes, roughness
from pasd.repair.mending import KEPT, MIN_KNOWN, Mending
from pasd.repair.normalisation import normalised
from pasd.repair.tiles import Tile, cut_tiles
from pasd.repair.windows import smooth_fill

_TYPICAL_PASSES = 20
_BYTES_PER_ENTRY = 32
_TILE_ARRAYS = 64


class Repair(NamedTuple):
    """Where entries are missing or damaged, and their values in C order, in double precision."""

    replaced: Array
    values: Array
    n_iter: int
    settled: bool
    judged: bool  # whether damage could be told from data everywhere


def memory_needed(shape: tuple[int, ...], n_threads: int) -> int:
    """Roughly the most bytes that `repair` holds at once, beyond its arguments."""
    tiles = cut_tiles(shape)
    working = min(n_threads, len(tiles)) * max(tile.size for tile in tiles)
    return _BYTES_PER_ENTRY * math.prod(shape) + 4 * (_TILE_ARRAYS + len(shape)) * working


def repair(
    values: Array, observed: Array, n_threads: int, seed: int, report: Callable[[float], None]
) -> Repair:
    """Repair `values`, which is finite (below 1e300) where `observed`, and observed somewhere.

    It has two or more axes, none of length 1, and the work is fastest if the last is long.
    """
    data, units = normalised(values, observed, seed)
    if not units.span:
        replaced = np.isnan(data)
        return Repair(replaced, np.full(replaced.sum(), units.centre), 0, True, True)

    ratios = roughness(data, seed)
    ordered = ordered_axes(data.shape, ratios)
    stuck, flat = flat_areas(data)
    known = ~(np.isnan(data) | damaged_lines(data, ordered) | stuck)
    data[~known] = 0
    data = smooth_fill(data, known, ordered)
    smoothest = sorted(range(data.ndim), key=ratios.__getitem__)

    estimate, replaced = data.copy(), ~known
    tiles = [tile for tile in cut_tiles(data.shape) if known[tile.reads].sum() >= MIN_KNOWN]
    done = np.zeros(len(tiles))
    abandoned = threading.Event()

    def mend(number: int, tile: Tile) -> tuple[int, bool, bool]:
        def watch(count: int) -> None:
            if abandoned.is_set():
                raise CancelledError
            done[number] = max(done[number], min(count / _TYPICAL_PASSES, 1))
            report(float(done.mean()))

        part, zero = data[tile.reads].copy(), -units.centre / units.span
        mending = Mending(
            part, flat[tile.reads], smoothest, ordered, units.resolution, zero, seed, watch
        )
        verdict = mending.verdict(known[tile.reads].copy(), observed[tile.reads])
        estimate[tile.writes] = verdict.estimate[tile.inner]
        replaced[tile.writes] = verdict.trust[tile.inner] < KEPT
        return verdict.n_iter, verdict.settled, verdict.judged

    with single_threaded_blas(), ThreadPoolExecutor(n_threads, "pasd", limit_this_thread) as pool:
        try:
            outcomes = list(pool.map(mend, range(len(tiles)), tiles))
        finally:
            abandoned.set()  # Ctrl-C need not wait for the running tiles

    fills = estimate[replaced].astype(float) * units.span + units.centre
    return Repair(
        replaced,
        _within_reason(fills, values[~replaced]),
        max((count for count, _, _ in outcomes), default=0),
        all(settled for _, settled, _ in outcomes),
        all(judged for _, _, judged in outcomes),
    )


def _within_reason(fills: Array, kept: Array) -> Array:
    """Allow new extremes, since the true ones may have been lost, but no new sign."""
    if not len(kept):
        return fills
    low, high = float(kept.min()), float(kept.max())
    lowest, highest = low - (high - low), high + (high - low)
    # Where the data avoids zero, so do the fills, even after rounding to an integer.
    least = 1 if kept.dtype.kind in "iu" else 0
    if low >= 0:
        lowest = max(lowest, low / 2, min(low, least))
    if high <= 0:
        highest = min(highest, high / 2, max(high, -least))
    return np.clip(fills, lowest, highest)
