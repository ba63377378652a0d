"""Box sums and symmetric filters of floats, in vectorised loops that stay within the caches.

`scipy.ndimage` gives the same results up to rounding, but `restore` spends too long here to use it:
on video, `uniform_filter` would add an eighth to its time, and `correlate` two fifths.
"""

import math
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

_CHUNK = 2048  # so many sums stay in the first cache while every tap is added to them
_SLAB = 2**15  # and so many in the second, while they are summed along each axis in turn
_GROUP = 4  # taps are added in fours, which saves loads and stores of the sum


def box_sums(values: Array, radii: Sequence[int]) -> Array:
    """Return the sums over ±radii[n] along each axis n, cut off at its ends."""
    axes = [
        (length, math.prod(values.shape[n + 1 :]), min(radius, length - 1))
        for n, (length, radius) in enumerate(zip(values.shape, radii, strict=True))
        if radius and length > 1
    ]
    if not (axes and values.size):
        return values.copy()
    table, layer = np.array(axes), axes[0][1]
    steps = np.arange(_GROUP * (max(axis[2] for axis in axes) // _GROUP + 1))
    within = steps <= table[:, 2:]
    shifts, weights = table[:, 1:2] * steps * within, within.astype(values.dtype)
    weights[:, 0] = 0.5  # the entry itself is its own opposite
    sums = np.empty(values.shape, values.dtype)
    slabs = np.empty((2, max(_SLAB // layer, 1) * layer), values.dtype)
    _sum_boxes(values.ravel(), table, shifts, weights, slabs[0], slabs[1], sums.ravel())
    return sums


def symmetric_filter(line: Array, shifts: Array, weights: Array) -> Array:
    """Return Σ_k weights[k] (line[i + shifts[k]] + line[i − shifts[k]]) at each position i.

    Positions within the largest shift of either end are left uninitialised.
    """
    spare = np.zeros(-len(shifts) % _GROUP, int)
    shifts, weights = np.append(shifts, spare), np.append(weights, spare).astype(line.dtype)
    sums, margin = np.empty_like(line), int(np.abs(shifts).max())
    _sum_taps(line, margin, shifts, weights, sums[margin : len(line) - margin])
    return sums


@kernel
def _sum_taps(line: Array, first: int, shifts: Array, weights: Array, out: Array) -> None:
    """Write the symmetric filter to `out`, from the position `first` on."""
    for done in range(0, len(out), _CHUNK):
        sums, start = out[done : done + _CHUNK], first + done
        for k in range(0, len(shifts), _GROUP):
            w0, w1, w2, w3 = weights[k], weights[k + 1], weights[k + 2], weights[k + 3]
            a0, b0 = line[start + shifts[k] :], line[start - shifts[k] :]
            a1, b1 = line[start + shifts[k + 1] :], line[start - shifts[k + 1] :]
            a2, b2 = line[start + shifts[k + 2] :], line[start - shifts[k + 2] :]
            a3, b3 = line[start + shifts[k + 3] :], line[start - shifts[k + 3] :]
            for i in range(len(sums)):
                four = w0 * (a0[i] + b0[i]) + w1 * (a1[i] + b1[i])
                four += w2 * (a2[i] + b2[i]) + w3 * (a3[i] + b3[i])
                sums[i] = sums[i] + four if k else four


@kernel
def _sum_boxes(
    values: Array, axes: Array, shifts: Array, weights: Array, slab: Array, spare: Array, out: Array
) -> None:
    """Sum each slab along each axis in turn. A row of `axes` is a length, stride and radius."""
    for start in range(0, len(values), len(slab)):
        line, first, size = values, start, min(len(slab), len(values) - start)
        for n in range(len(axes)):
            length, stride, radius = axes[n, 0], axes[n, 1], axes[n, 2]
            sums = out[start : start + size] if n == len(axes) - 1 else slab[:size]
            # Long loops vectorise, so all the fibres are summed as one line, and their ends redone.
            if length > 2 * radius:
                low = max(radius * stride - first, 0)
                high = max(len(line) - radius * stride - first, 0)
                _sum_taps(line, first + low, shifts[n], weights[n], sums[low:high])
            _sum_ends(line, first, length, stride, radius, sums)
            line, first, slab, spare = sums, 0, spare, slab


@kernel
def _sum_ends(line: Array, first: int, length: int, stride: int, radius: int, out: Array) -> None:
    """Sum the windows that the ends of the axis cut off, from the position `first` on."""
    span = length * stride
    for place in range(length):
        if radius <= place < length - radius:
            continue
        back, ahead = min(radius, place) * stride, min(radius, length - 1 - place) * stride
        for at in range((place * stride - first) % span, len(out), span):
            if stride == 1:
                total = line[first + at + ahead]
                for other in range(first + at - back, first + at + ahead):
                    total += line[np.uintp(other)]
                out[at] = total
                continue
            sums, terms = out[at:], line[first + at + ahead :]
            for i in range(stride):
                sums[i] = terms[i]
            for other in range(first + at - back, first + at + ahead, stride):
                terms = line[other:]
                for i in range(stride):
                    sums[i] += terms[i]
