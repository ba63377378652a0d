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
from pasd.linalg.sharing import even_slices, parallel_map
from pasd.robust.sampling import odd_strided

_SAMPLE = 2000
_LEAST_SIDE = 16
_QUIET, _NOISY = 0.012, 0.035  # in spans
_BATCH = 10  # frames
_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))
_WORK = 100  # operations on an entry, roughly
CHUNK = 1024  # so many pixels stay in the first cache while a kernel sweeps them


def by_frames(function: Callable[..., Array], *arrays: Array) -> Array:
    """Apply a function that treats each frame on its own, in small batches on all cores."""
    batches = even_slices(len(arrays[0]), -(-len(arrays[0]) // _BATCH))
    pieces = ([array[batch] for batch in batches] for array in arrays)
    return np.concatenate(parallel_map(function, *pieces, work=_WORK * arrays[0].size))


def concurrently(frames: Array, *tasks: Callable[[], Any]) -> list[Any]:
    """Run independent tasks, on all cores if the `frames` are large, and return their results."""
    return parallel_map(operator.call, tasks, work=_WORK * frames.size)


def distance(pictures: Array, others: Array | None = None, lag: int = 0) -> Array:
    """Return the root mean square over the channels of `pictures` − `others`, which broadcast.

    With a `lag`, each pixel is compared with the one that comes so much later in C order.
    """
    *frames, _, height, width = pictures.shape
    others = np.zeros(pictures.shape[-3:], np.float32) if others is None else others
    distances = np.empty((*frames, height, width), np.float32)
    _distances(flattened(pictures), flattened(others), lag, distances.reshape(-1, height * width))
    return distances


def flattened(pictures: Array) -> Array:
    """Return contiguous (frames, channels, pixels) in single precision, as the kernels need."""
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


def local_mean(values: Array, radius: int) -> Array:
    """Return the mean over ±radius in the last two axes, cut off at the borders."""
    sums = box_sums(values.astype(np.float32, copy=False), [0] * (values.ndim - 2) + [radius] * 2)
    sums *= _reciprocal_counts(values.shape[-2:], radius)
    return sums


@cache
def _reciprocal_counts(shape: tuple[int, ...], radius: int) -> Array:
    return 1 / box_sums(np.ones(shape, np.float32), [radius] * 2)


def white_noise_level(frames: Array) -> float:
    """Estimate the white noise's deviation, where differences between frames are smallest."""
    if len(frames) < 2 or min(frames.shape[2:]) < _LEAST_SIDE:  # objects may fill it
        return 0.0
    every = len(frames) // 6 + 1
    steps = observed_residual(frames[1::every], frames[:-1:every])[0]
    power = local_mean(distance(steps, local_mean(steps, 1)) ** 2, 2)
    # The factor makes it 1 for noise of deviation 1.
    return 0.83 * math.sqrt(sampled_median(frame_quantiles(power, 0.2)))


def denoised(pictures: Array, white_noise: float) -> Array:
    """Blend the pictures with their 3 × 3 means, the more so the more noise they have."""
    share = min((white_noise - _QUIET) / (_NOISY - _QUIET), 1)
    return pictures if share <= 0 else pictures + share * (local_mean(pictures, 1) - pictures)


def dilated(marked: Array, radius: int = 1) -> Array:
    """Dilate by ±radius in the last two axes; `ndimage.maximum_filter` takes 9 times as long."""
    for axis in (-1, -2):
        lines, marked = marked.swapaxes(axis, 0), marked.copy()
        wider = marked.swapaxes(axis, 0)
        for step in range(1, radius + 1):
            wider[step:] |= lines[:-step]
            wider[:-step] |= lines[step:]
    return marked


def labelled(marked: Array) -> tuple[Array, int]:
    """Return the labels and the count of the 4-connected regions within each frame of (n, h, w)."""
    labels = np.empty(marked.shape, np.intp)  # any other type is converted when used as an index
    return labels, ndimage.label(marked, _IN_PLANE, labels)


def neighbour_distances(pictures: Array) -> tuple[Array, Array]:
    """Return each pixel's distances to the ones below it and on its right; 0 at the border."""
    down, across = (distance(pictures, pictures, lag) for lag in (pictures.shape[-1], 1))
    across[..., -1] = 0
    return down, across


def edges(pictures: Array) -> Array:
    """Return the sum of each pixel's distances from its four neighbours."""
    down, across = neighbour_distances(pictures)
    total: Array = down + across
    total[..., 1:, :] += down[..., :-1, :]
    total[..., 1:] += across[..., :-1]
    return total


def frame_quantiles(values: Array, share: float) -> Array:
    """Return a quantile of a sample of each frame of (n, h, w), shaped to broadcast."""
    sample = odd_strided(values.reshape(len(values), -1), _SAMPLE)
    place = int(share * sample.shape[1])
    return np.partition(sample, place, axis=1)[:, place, None, None]


def sampled_median(values: Array) -> float:
    """Return the upper median of a sample of the values, or 0 if there are none."""
    sample = odd_strided(values.ravel(), 20 * _SAMPLE)
    return float(np.partition(sample, len(sample) // 2)[len(sample) // 2]) if sample.size else 0.0


def observed_median(values: Array) -> Array:
    """Return the upper median along axis 0, ignoring NaN; quicker than np.nanmedian, and quiet."""
    ordered = np.sort(values, axis=0)
    count = np.sum(~np.isnan(ordered), axis=0, keepdims=True)
    return np.asarray(np.take_along_axis(ordered, count // 2, 0)[0])


def nearest_filled(image: Array) -> Array:
    """Replace each NaN by the nearest value, from its own channel if that has one."""
    gaps = np.isnan(image)
    if not gaps.any():
        return image
    nearest = ndimage.distance_transform_edt(
        gaps, (sum(image.shape), 1, 1), return_distances=False, return_indices=True
    )
    whole: Array = image[tuple(nearest)]
    return whole


def observed_residual(frames: Array, backgrounds: Array) -> tuple[Array, Array]:
    """Return the residual, which is 0 where an entry is missing, and the observed pixels."""
    residual = frames - backgrounds
    missing = np.isnan(residual)
    if not missing.any():
        return residual, np.ones_like(missing[:, 0])
    return np.where(missing, np.float32(0), residual), ~missing.all(axis=1)
