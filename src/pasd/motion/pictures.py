"""Medians, distances and local means of pictures, which are (..., channel, height, width)."""

import math
from functools import cache

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.linalg.filters import box_sums

_SURVEYED = 2000
_LEAST_SIDE = 16
_QUIET, _NOISY = 0.012, 0.035  # in spans
IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


def distance(residual: Array) -> Array:
    """The root mean square over the channels."""
    return np.asarray(np.sqrt(inner(residual, residual)))


def inner(left: Array, right: Array) -> Array:
    """The mean product over the channels."""
    return np.asarray(np.einsum("...chw,...chw->...hw", left, right) / np.float32(left.shape[-3]))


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
    power = local_mean(distance(steps - local_mean(steps, 1)) ** 2, 2)
    return 0.83 * math.sqrt(typical(frame_quantiles(power, 0.2)))  # 1 for noise of deviation 1


def calmed(pictures: Array, grain: float) -> Array:
    """Drawn towards their local means, the more so the more `grain` they have."""
    share = min((grain - _QUIET) / (_NOISY - _QUIET), 1)
    return pictures if share <= 0 else pictures + share * (local_mean(pictures, 1) - pictures)


def widened(marked: Array, reach: int = 1) -> Array:
    return local_mean(marked, reach) > 0


def contrasts(pictures: Array) -> tuple[Array, Array]:
    """The distance from each pixel to the one below it, and to the one on its right."""
    return distance(np.diff(pictures, axis=-2)), distance(np.diff(pictures, axis=-1))


def edges(pictures: Array) -> Array:
    """The sum of each pixel's distances from its four neighbours."""
    down, across = contrasts(pictures)
    total = np.zeros_like(pictures[..., 0, :, :])
    for sums, steps in (total, down), (total.mT, across.mT):
        sums[..., 1:, :] += steps
        sums[..., :-1, :] += steps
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
