"""Which entries to sample. The choice depends only on the shape and the seed."""

import math
from collections.abc import Collection, Sequence

import numpy as np

from pasd._types import Array


def sample_positions(shape: Sequence[int], count: int, seed: int) -> Array:
    """Return increasing flat positions: one from each of `count` equal strata, or all there are.

    The draw within a stratum is random, since a fixed stride could fall in with a period.
    """
    entries = math.prod(shape)
    if entries <= count:
        return np.arange(entries)
    edges = np.linspace(0, entries, count + 1).astype(np.int64)
    return np.random.default_rng([seed, count]).integers(edges[:-1], edges[1:])


def sample_slices(shape: Sequence[int], entries: float, seed: int) -> list[Array]:
    """Return slices from all over each axis, which meet in at most about so many entries."""
    sides = _reduced_sides(shape, entries, range(len(shape)), least=2)
    return [sample_positions([n], side, seed) for n, side in zip(shape, sides, strict=True)]


def sample_grid(
    shape: Sequence[int], entries: int, whole: Collection[int] = (), runs: int = 3
) -> list[slice | Array]:
    """Return slices in `runs` of neighbours, from one end of each axis to the other.

    They meet in about so many entries. The axes in `whole` keep all their slices.
    """
    sides = _reduced_sides(shape, entries, [n for n in range(len(shape)) if n not in whole])

    def positions(length: int, count: int) -> Array:
        run = np.arange(count) * runs // count
        return np.asarray(np.arange(count) + run * (length - count) // (runs - 1))

    return [slice(None) if k == n else positions(n, k) for n, k in zip(shape, sides, strict=True)]


def thinned(values: Array, most: int) -> Array:
    """Return a view of evenly spaced rows, at most so many."""
    return values[:: max(-(-len(values) // most), 1)]


def odd_strided(values: Array, count: int) -> Array:
    """Return a view of about `count` columns. An odd stride suits flat pictures of even width."""
    return values[..., :: values.shape[-1] // count | 1]


def _reduced_sides(
    shape: Sequence[int], entries: float, axes: Sequence[int], least: int = 1
) -> list[int]:
    """Shorten the longest of these axes by a tenth, until at most so many entries remain."""
    sides = list(shape)
    while math.prod(sides) > entries and max((sides[n] for n in axes), default=0) > least:
        longest = max(axes, key=sides.__getitem__)
        sides[longest] = sides[longest] * 9 // 10
    return sides
