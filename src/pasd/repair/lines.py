"""Damaged fibres and slices. Tested one by one, their entries would mask each other."""

import itertools
import math
from collections.abc import Iterator, Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.products import fibres
from pasd.repair.windows import SHORT

MIN_ENTRIES = 16
_MAX_WIDTH = 3
_CONTRAST, _STRICT_CONTRAST = 2.5, 6.0
_JUMP_QUANTILES = (0.98, 0.998)  # the more groups there are, the more of them are odd by nature
_ORDERED, _CLOSE = 0.65, 0.1
_SAMPLE = 20_000

Group = tuple[int, ...]  # the axes along which a fibre or slice extends


def roughness(data: Array, seed: int) -> list[float]:
    """Return each axis's distance between neighbours, over that between any two in a fibre."""
    roots = ([np.sqrt(each).sum() for each in pair] for pair in _differences(data, seed))
    return [float(near / far) ** 2 if far else 1.0 for near, far in roots]


def ordered_axes(data: Array, seed: int, damaged: bool = False) -> tuple[list[int], list[int]]:
    """Return all the axes, smoothest first; and those along which neighbours are alike.

    Dense damage makes every axis rough, but leaves the least differences as they were. So in data
    that may be `damaged`, it is enough that neighbours are close twice as often as others.
    """
    ratios = roughness(data, seed)
    alike = [ratio < _ORDERED for ratio in ratios]
    for axis, (near, far) in enumerate(_differences(data, seed) if damaged else ()):
        close = np.quantile(far, _CLOSE) if len(far) else 0
        alike[axis] |= bool(np.sum(near <= close) > 2 * np.sum(far <= close))
    ordered = [n for n in range(data.ndim) if alike[n] and data.shape[n] > SHORT]
    return sorted(range(data.ndim), key=ratios.__getitem__), ordered


def _differences(data: Array, seed: int) -> Iterator[tuple[Array, Array]]:
    """Yield, by axis, sampled distances to the next entry and to a random one of the fibre."""
    rng = np.random.default_rng(seed)
    for axis, length in enumerate(data.shape):
        index = [rng.integers(size, size=_SAMPLE) for size in data.shape]
        first = rng.integers(length - 1, size=_SAMPLE)
        anywhere = (first + rng.integers(1, length, size=_SAMPLE)) % length
        here, near, far = (
            data[(*index[:axis], rows, *index[axis + 1 :])] for rows in (first, first + 1, anywhere)
        )
        both = ~np.isnan(here + near + far)
        yield np.abs(near - here)[both], np.abs(far - here)[both]


def damaged_lines(data: Array, ordered: Sequence[int]) -> Array:
    """Mark the fibres and slices that, across every ordered axis, differ from two like sides."""
    order = data.ndim
    groups = [
        group
        for extent in {1, max(order - 2, 1), order - 1}
        for group in itertools.combinations(range(order), extent)
        if np.prod([data.shape[axis] for axis in group]) >= MIN_ENTRIES
    ]
    spiked: dict[Group, Array] = {}
    extreme: dict[Group, Array] = {}
    for axis in ordered:
        crossed = [group for group in groups if axis not in group]
        by_lag = [_lagged_distances(data, axis, lag, crossed) for lag in range(1, _MAX_WIDTH + 2)]
        for group, *distances in zip(crossed, *by_lag, strict=True):
            # A picture may well have a frame, but a pixel has other sides to be judged by.
            to_ends = len(set(ordered) - set(group)) > 1
            heights = np.moveaxis(_spike_heights(distances, to_ends), 0, axis)
            least = _CONTRAST if _is_line(group, data.shape, ordered) else _STRICT_CONTRAST
            spiked[group] = (heights > 0) & spiked.get(group, True)
            extreme[group] = (heights > least) | extreme.get(group, False)
    damaged = np.zeros(data.shape, bool)
    for group in spiked:
        damaged |= spiked[group] & extreme[group]
    return damaged


def _is_line(group: Group, shape: tuple[int, ...], ordered: Sequence[int]) -> bool:
    """Return whether the group is thin, with true neighbours all round.

    Others must stand out more: a band may well be darker than the next, or a station busier.
    """
    long = {axis for axis, length in enumerate(shape) if length > SHORT}
    return len(long & set(group)) <= 1 and long <= {*group, *ordered}


def _lagged_distances(data: Array, axis: int, lag: int, groups: Sequence[Group]) -> list[Array]:
    """Return each group's distance to the one `lag` further along `axis`, with that axis first.

    The square of the mean root difference is little moved by scattered damage, or by an object
    that lies along only part of the group.
    """
    shape = [length - lag * (n == axis) for n, length in enumerate(data.shape)]
    roots, view = np.empty(shape, data.dtype), fibres(data, axis)
    rows, out = view.reshape(len(view), -1), roots.reshape(len(view), -1)
    if gapped := _root_differences(rows, out, lag * view.shape[2]):
        gaps = np.isnan(roots)
        roots[gaps] = 0
    distances = []
    for group in groups:
        sums = roots.sum(group, keepdims=True)
        counts = np.full_like(sums, math.prod(roots.shape[n] for n in group))
        if gapped:
            counts -= gaps.sum(group, np.float32, keepdims=True)
        counts[counts < MIN_ENTRIES] = np.nan
        distances.append(np.moveaxis((sums / counts) ** 2, axis, 0))
    return distances


@kernel
def _root_differences(rows: Array, out: Array, shift: int) -> int:
    """Write √|difference| of the entries that are `shift` apart in a row, and count the NaN."""
    gaps = 0
    for i in range(len(rows)):
        here, there, roots = rows[i], rows[i, shift:], out[i]
        for k in range(len(roots)):
            roots[k] = np.sqrt(abs(there[k] - here[k]))
            gaps += np.isnan(roots[k])
    return gaps


def _spike_heights(by_lag: Sequence[Array], to_ends: bool) -> Array:
    """Return each group's lesser jump to its two sides, in units of a large ordinary jump.

    It is 0 unless both jumps far exceed the distance between the sides.

    With `to_ends`, a group at an end is judged by its one jump, against the next.
    """
    jumps = by_lag[0]
    # A damaged line cannot raise all three.
    least_jumps = np.minimum.reduce([jumps[:-1], jumps[1:], by_lag[1]])
    least_jumps = least_jumps[least_jumps > 0]
    ordinary = (
        np.quantile(least_jumps, np.clip(1 - 5 / len(least_jumps), *_JUMP_QUANTILES))
        if len(least_jumps)
        else np.inf
    )
    edge = np.full_like(jumps[:1], np.inf if to_ends else 0)
    padded = np.concatenate([edge, jumps, edge])
    heights = np.zeros((len(padded) + 1, *jumps.shape[1:]), np.float32)
    for width, inner in enumerate(by_lag[1:], 1):
        across = np.concatenate([jumps[width, None], inner, jumps[-width - 1, None]])
        lesser = np.minimum(padded[:-width], padded[width:])
        sides = np.maximum(heights[: len(lesser)], heights[width + 1 :])
        # The gap between two lines is not a third.
        found = (lesser > _CONTRAST * across) & (sides < _CONTRAST)
        for step in range(1, width + 1):
            run = heights[step : step + len(found)]
            np.maximum(run, lesser / ordinary, out=run, where=found)
    return heights[1:-1]
