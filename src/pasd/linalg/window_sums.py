"""Sums over short sliding windows, several times faster than ndimage's filters."""

import math

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel


def window_sums(values: Array, axis: int, reach: int) -> Array:
    """Over ±reach along the axis, cut off at its ends."""
    sums = np.empty(values.shape, values.dtype)
    stride = math.prod(values.shape[axis:][1:])
    _add_shifts(values.ravel(), values.shape[axis], stride, reach, sums.ravel())
    return sums


@kernel
def _add_shifts(values: Array, length: int, stride: int, reach: int, out: Array) -> None:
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
