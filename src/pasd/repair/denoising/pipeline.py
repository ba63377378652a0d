"""Denoising of one real array in memory, after its plain repair, tile by tile."""

import math
import threading
from collections.abc import Callable
from concurrent.futures import CancelledError, ThreadPoolExecutor
from typing import NamedTuple

import numpy as np

from pasd._casting import nearest
from pasd._types import Array
from pasd.blocks.blas import limit_this_thread, single_threaded_blas
from pasd.repair.denoising.damage import atoms_of
from pasd.repair.denoising.rounds import Rounds, Tile
from pasd.repair.lines import roughness
from pasd.repair.normalisation import normalised
from pasd.repair.tiles import DENOISING, cut_tiles
from pasd.repair.windows import SHORT, other_axes

_MIN_KNOWN = 50
_ORDERED = 0.95  # lenient, since noise hides order, and the choice of a plan has the last word
_TILE_BYTES = 130  # for each entry


class Denoised(NamedTuple):
    values: Array
    damaged: Array  # among the usable entries
    noise: float  # the root mean square of the noise's deviation, in the data's units
    explained: float  # the share of the good entries' variance that is left
    n_iter: int


def memory_needed(shape: tuple[int, ...], n_threads: int) -> int:
    """Roughly the most bytes that `denoised` holds at once, beyond its arguments."""
    tiles = cut_tiles(shape, DENOISING)
    working = min(n_threads, len(tiles)) * max(tile.size for tile in tiles)
    return 9 * math.prod(shape) + _TILE_BYTES * working


def denoised(
    values: Array,
    repaired: Array,
    usable: Array,
    n_threads: int,
    seed: int,
    report: Callable[[float], None],
) -> Denoised:
    """`repaired` differs from `values` where they are not `usable`, or were found to be damaged."""
    tiles = cut_tiles(values.shape, DENOISING)
    restored, damaged = np.empty_like(repaired), np.empty_like(usable)
    done, abandoned = np.zeros(len(tiles)), threading.Event()

    def work(number: int) -> tuple[float, float, int]:
        def watch(fraction: float) -> None:
            if abandoned.is_set():
                raise CancelledError
            if fraction > done[number]:
                done[number] = fraction
            report(float(done.mean()))

        reads, writes, inner = tiles[number]
        part = _one_tile(values[reads], repaired[reads], usable[reads], seed, watch)
        restored[writes], damaged[writes] = part.values[inner], part.damaged[inner]
        return part.noise, part.explained, part.n_iter

    with single_threaded_blas(), ThreadPoolExecutor(n_threads, "pasd", limit_this_thread) as pool:
        try:
            noises, shares, counts = zip(*pool.map(work, range(len(tiles))), strict=True)
        finally:
            abandoned.set()  # Ctrl-C need not wait for the running tiles
    noise = math.hypot(*noises) / math.sqrt(len(tiles))
    return Denoised(restored, damaged, noise, max(shares), max(counts))


def _one_tile(
    values: Array, repaired: Array, usable: Array, seed: int, report: Callable[[float], None]
) -> Denoised:
    suspect = usable & (values != repaired)
    good = usable & ~suspect
    low, high = (float(f(values[good])) if good.any() else 0.0 for f in (np.min, np.max))
    if good.sum() < _MIN_KNOWN or low == high:
        return Denoised(repaired, suspect, 0.0, 1.0, 0)

    rng, span = np.random.default_rng(seed), high - low
    scaled = np.subtract(repaired, low, dtype=float, order="C") / span
    ratios = roughness(np.where(good, scaled, np.nan), seed)
    smoothest = sorted(range(values.ndim), key=ratios.__getitem__)
    ordered = [n for n in smoothest if ratios[n] < _ORDERED and values.shape[n] > SHORT]
    # Channels may be in different units, which single precision could not hold side by side.
    offsets = np.full((1,) * values.ndim, scaled.mean())
    for axis in set(smoothest) - {*ordered, np.argmax(values.shape)}:
        offsets = offsets + np.mean(scaled - offsets, other_axes(values, axis), keepdims=True)

    near = np.where(usable, values, repaired).astype(float).clip(low - span, high + span)
    units = normalised(values, good, seed)[1]
    tile = Tile(
        ((near - low) / span - offsets).astype(np.float32, order="C"),
        (scaled - offsets).astype(np.float32),
        np.ascontiguousarray(usable),
        np.ascontiguousarray(suspect),
        atoms_of(values, usable, rng),
        offsets.astype(np.float32),
        units.resolution * units.span / span,
    )
    del scaled
    estimate, damaged, variance, n_iter = Rounds(tile, ordered, rng, report).finish()

    # Adding the change to the input keeps the digits that single precision lacks.
    near += (estimate - tile.data) * np.float64(span)
    good &= ~damaged
    restored = nearest(near.clip(min(low, repaired.min()), max(high, repaired.max())), values.dtype)
    explained = float(np.var(estimate[good]) / (np.var(tile.data[good]) + 1e-30))
    return Denoised(restored, damaged, span * float(variance.mean()) ** 0.5, explained, n_iter)
