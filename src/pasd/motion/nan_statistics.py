"""Medians, distances and fills that pass over missing values."""

import numpy as np
from scipy import ndimage

from pasd._types import Array


def observed_median(values: Array) -> Array:
    """The median along axis 0 of what is not NaN, or NaN; quicker than np.nanmedian, and quiet."""
    ordered = np.sort(values, axis=0)
    count = np.sum(~np.isnan(ordered), axis=0, keepdims=True)
    lower, upper = (np.take_along_axis(ordered, k // 2, 0)[0] for k in (count - 1, count))
    median: Array = (lower + upper) / 2
    return median


def distance(residual: Array) -> Array:
    """The root mean square over the observed channels of (..., c, h, w); NaN if there are none."""
    root: Array = np.sqrt(
        np.einsum("...chw,...chw->...hw", residual, residual) / residual.shape[-3]
    )
    if np.isnan(root).any():
        observed = ~np.isnan(residual)
        squares = np.where(observed, residual, 0) ** 2
        with np.errstate(invalid="ignore"):
            root = np.sqrt(squares.sum(axis=-3) / observed.sum(axis=-3, dtype=np.float32))
    return root


def typical(values: Array) -> float:
    """The upper median of what is not NaN, or 0."""
    known = values[~np.isnan(values)]
    middle = known.size // 2
    return float(np.partition(known, middle)[middle]) if known.size else 0.0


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
