"""Medians, distances and local means of pictures, which are (..., channel, height, width)."""

import math
import operator
from collections.abc import Callable
from functools import cache
from typing import Any

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.filters import box_sums
from pasd.linalg.sharing import even_slices, mapped

_SURVEYED = 2000
_LEAST_SIDE = 16
_QUIET, _NOISY = 0.012, 0.035  # in spans
_BATCH = 10  # frames
_WORK = 100  # operations on an entry, roughly
CHUNK = 1024  # so many pixels stay in the first cache while a kernel sweeps them


def by_frames(function: Callable[..., Array], *arrays: Array) -> Array:
    """Of a function that takes each frame on its own: in small batches, on all cores."""
    batches = even_slices(len(arrays[0]), -(-len(arrays[0]) // _BATCH))
    pieces = ([array[batch] for batch in batches] for array in arrays)
    return np.concatenate(mapped(function, *pieces, work=_WORK * arrays[0].size))


def at_once(frames: Array, *tasks: Callable[[], Any]) -> list[Any]:
    """The results of independent tasks on these frames, on all cores."""
    return mapped(operator.call, tasks, work=_WORK * frames.size)


def distance(pictures: Array, others: Array | None = None, lag: int = 0) -> Array:
    """The root mean square over the channels, of the pictures less as many `others`, or one.

    With a `lag`, each pixel is compared with the one that comes so much later in C order.
    """
    *frames, _, height, width = pictures.shape
    others = np.zeros(pictures.shape[-3:], np.float32) if others is None else others
    distances = np.empty((*frames, height, width), np.float32)
    _distances(as_lines(pictures), as_lines(others), lag, distances.reshape(-1, height * width))
    return distances


def as_lines(pictures: Array) -> Array:
    """(frames, channels, pixels), as the kernels take them."""
    channels, height, width = pictures.shape[-3:]
    return np.ascontiguousarray(pictures, np.float32).reshape(-1, channels, height * width)


@kernel
def _distances(left: Array, right: Array, lag: int, out: Array) -> None:
    share = np.float32(1 / left.shape[1])
    for t in range(len(left)):
        sums = out[t]
        sums[:] = 0
        for channel in range(left.shape[1]):
            a, b = left[t, channel], right[t % len(right), channel, lag:]
            for p in range(len(b)):
                sums[p] += (a[p] - b[p]) * (a[p] - b[p])
        for p in range(len(sums)):
            sums[p] = np.sqrt(share * sums[p])


def local_mean(values: Array, reach: int) -> Array:
    """Over the square of ±reach in the last two axes, cut off at the borders."""
    sums = box_sums(values.astype(np.float32, copy=False), [0] * (values.ndim - 2) + [reach] * 2)
    sums *= _reciprocal_counts(values.shape[-2:], reach)
    return sums


@cache
def _reciprocal_counts(shape: tuple[int, ...], reach: int) -> Array:
    return 1 / box_sums(np.ones(shape, np.float32), [reach] * 2)


def grain_of(frames: Array) -> float:
    """The deviation of the white noise, from the calmer parts of the steps between frames."""
    if len(frames) < 2 or min(frames.shape[2:]) < _LEAST_SIDE:  # no part need be calm
        return 0.0
    every = len(frames) // 6 + 1
    steps = misfit(frames[1::every], frames[:-1:every])[0]
    power = local_mean(distance(steps, local_mean(steps, 1)) ** 2, 2)
    return 0.83 * math.sqrt(typical(frame_quantiles(power, 0.2)))  # 1 for noise of deviation 1


def calmed(pictures: Array, grain: float) -> Array:
    """Drawn towards their local means, the more so the more `grain` they have."""
    share = min((grain - _QUIET) / (_NOISY - _QUIET), 1)
    return pictures if share <= 0 else pictures + share * (local_mean(pictures, 1) - pictures)


def dilated(marked: Array, reach: int = 1) -> Array:
    """By the square of ±reach in the last two axes."""
    for axis in (-1, -2):
        lines, marked = marked.swapaxes(axis, 0), marked.copy()
        wider = marked.swapaxes(axis, 0)
        for step in range(1, reach + 1):
            wider[step:] |= lines[:-step]
            wider[:-step] |= lines[step:]
    return marked


def contrasts(pictures: Array) -> tuple[Array, Array]:
    """The distance from each pixel to the one below it, and to the one on its right; or 0."""
    down, across = (distance(pictures, pictures, lag) for lag in (pictures.shape[-1], 1))
    across[..., -1] = 0
    return down, across


def edges(pictures: Array) -> Array:
    """The sum of each pixel's distances from its four neighbours."""
    down, across = contrasts(pictures)
    total: Array = down + across
    total[..., 1:, :] += down[..., :-1, :]
    total[..., 1:] += across[..., :-1]
    return total


def frame_quantiles(values: Array, share: float) -> Array:
    """Of some pixels of each frame of (n, h, w), shaped to broadcast."""
    flat = values.reshape(len(values), -1)
    some = flat[:, :: flat.shape[1] // _SURVEYED | 1]
    place = int(share * some.shape[1])
    return np.partition(some, place, axis=1)[:, place, None, None]


def typical(values: Array) -> float:
    """The upper median, or 0 of nothing."""
    some = values.ravel()[:: values.size // (20 * _SURVEYED) | 1]
    return float(np.partition(some, len(some) // 2)[len(some) // 2]) if some.size else 0.0


def observed_median(values: Array) -> Array:
    """The median along axis 0 of what is not NaN, or NaN; quicker than np.nanmedian, and quiet."""
    ordered = np.sort(values, axis=0)
    count = np.sum(~np.isnan(ordered), axis=0, keepdims=True)
    return np.asarray(np.take_along_axis(ordered, count // 2, 0)[0])


def filled(image: Array) -> Array:
    """`image` with each NaN replaced by the nearest value, from its own channel if it has one."""
    gaps = np.isnan(image)
    if not gaps.any():
        return image
    nearest = ndimage.distance_transform_edt(
        gaps, (sum(image.shape), 1, 1), return_distances=False, return_indices=True
    )
    whole: Array = image[tuple(nearest)]
    return whole


def misfit(frames: Array, backgrounds: Array) -> tuple[Array, Array]:
    """The residual, which is 0 where an entry is missing, and the pixels that were observed."""
    residual = frames - backgrounds
    missing = np.isnan(residual)
    if not missing.any():
        return residual, np.ones_like(missing[:, 0])
    return np.where(missing, np.float32(0), residual), ~missing.all(axis=1)
