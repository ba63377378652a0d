"""Turning evidence at single pixels into whole shapes."""

import math

import numpy as np
from scipy import ndimage

from pasd._types import Array

_LEAST_BLUR = 0.3  # a narrower Gaussian hardly reaches the next pixel
_SMALL_SIDE = 40  # in a smaller picture an object may be one pixel, so neighbours count for less
_OWN_SAY = 0.05  # enough to keep the corners of a square
_SIDES_PER_GAP = 120
_LARGEST_HOLE = 0.01  # of the picture


def blurred(image: Array, width: float) -> Array:
    """A Gaussian mean, over the last two axes, of what is not NaN. NaN stays NaN."""
    if width < _LEAST_BLUR:
        return image
    gaps = np.isnan(image)
    mean: Array = ndimage.gaussian_filter(np.where(gaps, 0, image), width, axes=(-2, -1))
    if gaps.any():
        weight = ndimage.gaussian_filter((~gaps).astype(image.dtype), width, axes=(-2, -1))
        mean /= np.where(gaps, np.nan, weight)
    return mean


def local_range(image: Array, reach: int) -> tuple[Array, Array]:
    """The least and the greatest value within `reach` pixels, over the last two axes."""
    low, high = image.copy(), image.copy()
    # For so short a reach, shifted views are several times faster than ndimage's filters.
    for extreme, bound in (np.minimum, low), (np.maximum, high):
        for lines in [bound, bound.mT] * reach:
            pairs = extreme(lines[..., 1:], lines[..., :-1])
            lines[..., 1:] = pairs
            extreme(lines[..., :-1], pairs, out=lines[..., :-1])
    return low, high


def majority(ratio: Array) -> Array:
    """Where `ratio` exceeds 1 by the vote of the neighbourhood. Outliers gain no extra votes."""
    votes = (ratio - 0.5).clip(0, 1)
    around = blurred(votes, min(math.sqrt(ratio.size) / _SMALL_SIDE, 1.0))
    carried: Array = _OWN_SAY * votes + (1 - _OWN_SAY) * around > 0.5
    return carried


def regions_with(mask: Array, marks: Array) -> Array:
    """The connected regions of `mask` that hold one of `marks`."""
    labels, count = ndimage.label(mask)
    marked = np.zeros(count + 1, bool)
    marked[labels[marks & mask]] = True
    regions: Array = marked[labels]
    return regions


def solid(mask: Array) -> Array:
    """`mask` with cracks and small holes filled: parts of an object match the scene by chance."""
    reach = round(math.sqrt(mask.size) / _SIDES_PER_GAP)
    closed = ndimage.grey_closing(mask, size=2 * reach + 1)
    labels, _ = ndimage.label(np.pad(~closed, 1, constant_values=True))
    hole = np.bincount(labels.ravel()) <= _LARGEST_HOLE * mask.size
    hole[labels[0, 0]] = False
    filled: Array = closed | hole[labels[1:-1, 1:-1]]
    return filled
