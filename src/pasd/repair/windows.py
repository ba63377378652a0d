"""Sums over neighbourhoods, and the smooth filling of holes."""

from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.axes.inference import SHORT as SHORT
from pasd.linalg.filters import box_sums
from pasd.linalg.products import outer


def box_sum(values: Array, radius: int) -> Array:
    """Return the sum over the entries within `radius` steps along every axis."""
    return box_sums(values, [radius if length > SHORT else SHORT for length in values.shape])


def box_count(shape: tuple[int, ...], radius: int, each: float = 1) -> Array:
    """Return the `box_sum` of a constant."""
    first, *others = (box_sum(np.ones(length, np.float32), radius) for length in shape)
    return outer([each * first, *others])


def smooth_fill(values: Array, weights: Array, axes: Sequence[int]) -> Array:
    """Fill entries of zero weight with local means along `axes`, from ever coarser grids."""
    from scipy.ndimage import uniform_filter

    axes = [axis for axis in axes if values.shape[axis] > 1]
    if not axes or weights.min() > 0:
        return values * (weights > 0)
    sums, counts = values * weights, weights.astype(np.float32)
    for axis in axes:
        starts = np.arange(0, values.shape[axis], 2)
        sums, counts = np.add.reduceat(sums, starts, axis), np.add.reduceat(counts, starts, axis)
    coarse = smooth_fill(sums / np.maximum(counts, 1), counts, axes)
    for axis in axes:
        coarse = coarse.take(np.arange(values.shape[axis]) // 2, axis)
    return np.where(weights > 0, values, uniform_filter(coarse, 3, axes=axes))


def autoregressive_fill(residuals: Array, known: Array, axis: int) -> Array:
    """Return the expected values of an AR(1) process along the `axis`, given the `known` residuals.

    With the correlations p and q to the nearest known ones, a before and b after, that is
    (p (1 − q²) a + q (1 − p²) b) / (1 − p² q²): the Ornstein–Uhlenbeck bridge.
    """
    rows, known = (np.moveaxis(x, axis, -1) for x in (np.where(known, residuals, 0), known))
    earlier, later, pairs = rows[..., :-1], rows[..., 1:], known[..., :-1] & known[..., 1:]
    variance = np.sum(earlier**2 + later**2, where=pairs) / 2
    rho = np.clip(np.sum(earlier * later) / (variance + 1e-30), 0, 0.999)

    def nearest(rows: Array, known: Array) -> tuple[Array, Array]:
        """Return the last known residual so far, and the correlation with it."""
        times = np.arange(rows.shape[-1])
        last = np.maximum.accumulate(np.where(known, times, -1), -1)
        return np.take_along_axis(rows, last, -1), np.where(last < 0, 0, rho ** (times - last))

    a, p = nearest(rows, known)
    b, q = (x[..., ::-1] for x in nearest(rows[..., ::-1], known[..., ::-1]))
    bridge = (p * (1 - q**2) * a + q * (1 - p**2) * b) / (1 - (p * q) ** 2 + known)
    return np.moveaxis(np.where(known, rows, bridge), -1, axis)


def other_axes(array: Array, axis: int) -> tuple[int, ...]:
    return tuple(n for n in range(array.ndim) if n != axis)


def lag_one_correlations(marked: Array) -> list[float]:
    """Return each axis's correlation of adjacent marks: 0 if scattered, 1 if they span it."""
    correlations, share = [], _share(marked)
    for axis in range(marked.ndim):
        rows = np.moveaxis(marked, axis, 0)
        changes = _share(rows[1:] != rows[:-1])
        correlations.append(1 - changes / (2 * share * (1 - share)) if changes else 1.0)
    return correlations


def _share(marked: Array) -> float:
    """Return the share of True; `mean` is slow on booleans."""
    return np.count_nonzero(marked) / max(marked.size, 1)


def empty_slices(known: Array) -> dict[int, Array]:
    """Return the slices in which nothing is known, for each axis with any, shaped to broadcast."""
    empty = {n: ~known.any(other_axes(known, n), keepdims=True) for n in range(known.ndim)}
    return {axis: np.asarray(slices) for axis, slices in empty.items() if slices.any()}
