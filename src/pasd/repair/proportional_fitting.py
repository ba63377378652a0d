"""Fills that ask little of the data: one factor per slice, and empty slices from the others."""

from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.windows import empty_slices, other_axes, smooth_fill

_SWEEPS = 10


def proportional_fill(data: Array, known: Array, ordered: Sequence[int]) -> Array:
    """Return the rank-one tensor with the data's slice sums, by iterative proportional fitting.

    No entry may be negative. The fit is crude, but a few entries fix a factor, and an empty slice
    can borrow one.
    """
    heights, fitted = data * known, np.ones_like(data)
    for _ in range(_SWEEPS):
        for axis in range(data.ndim):
            others = other_axes(known, axis)
            wanted, got = (part.sum(others, keepdims=True) for part in (heights, fitted * known))
            fitted *= np.divide(wanted, got, out=np.ones_like(got), where=got > 0)
    return fill_empty_slices(fitted, known, ordered)


def fill_empty_slices(fitted: Array, known: Array, ordered: Sequence[int]) -> Array:
    """Fill empty slices from those nearby, or with the mean if their axis has no order."""
    for axis, empty in empty_slices(known).items():
        seen = ~empty
        if axis in ordered:
            fitted = smooth_fill(fitted, np.broadcast_to(seen, known.shape), [axis])
        else:
            fitted = np.where(seen, fitted, fitted.mean(axis, keepdims=True, where=seen))
    return fitted
