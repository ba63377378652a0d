"""The entrywise loops of the repair. All take flat, contiguous, single-precision arrays."""

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

_CHUNK = 2048  # a chunk of the output stays in the first cache while every tap is added to it


@kernel
def add_taps(padded: Array, shifts: Array, weights: Array, out: Array) -> None:
    """out[i] += Σ_k weights[k] (padded[i + shifts[k]] + padded[i − shifts[k]]), where defined."""
    margin = np.abs(shifts).max()
    for start in range(margin, len(padded) - margin, _CHUNK):
        stop = min(start + _CHUNK, len(padded) - margin)
        chunk = out[start:stop]
        for k in range(len(shifts)):
            ahead, behind = padded[start + shifts[k] :], padded[start - shifts[k] :]
            weight = weights[k]
            for i in range(len(chunk)):
                chunk[i] += weight * (ahead[i] + behind[i])


@kernel
def window_sums(values: Array, length: int, stride: int, reach: int, out: Array) -> None:
    """Sums over ±reach along the axis of the given length and stride, cut off at its ends."""
    span = length * stride
    for start in range(0, len(values), span):
        row, sums = values[start : start + span], out[start : start + span]
        for i in range(span):
            sums[i] = row[i]
        for shift in range(stride, min(reach + 1, length) * stride, stride):
            later, later_sums = row[shift:], sums[shift:]
            for i in range(span - shift):
                sums[i] += later[i]
            for i in range(span - shift):
                later_sums[i] += row[i]
