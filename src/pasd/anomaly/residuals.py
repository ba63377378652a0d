"""The tests of a slice's residual: is it noisier than the others, and has it more gross errors?"""

from typing import Any

import numpy as np

from pasd._types import Array
from pasd.anomaly.split import AxisGroup, Split
from pasd.blocks.pieces import tiles

_TILE = 2**18  # entries
CLIP = 3.0  # deviations; so that gross errors everywhere do not hide a noisy slice
_BULK = 0.9  # the share of the slices, from the quietest, that shows how heavy the tails are
_QUIETEST = 1e-12


def residual_sums(split: Split, groups: list[AxisGroup]) -> list[list[Any]]:
    """Return five sums of the standardised errors u, for each slice of each group of axes.

    They are the count, Σu² and Σu⁴ with |u| clipped, and Σu² and Σu⁴ without clipping.
    """
    if split.lazy:
        return _sums(split, groups)
    totals = [[np.zeros([split.shape[n] for n in axes]) for _ in range(5)] for axes in groups]
    for key in tiles(split.shape, _TILE):
        for axes, wholes, parts in zip(groups, totals, _sums(split.at(key), groups), strict=True):
            for whole, part in zip(wholes, parts, strict=True):
                whole[tuple(key[n] for n in axes)] += part
    return totals


def residual_mean_squares(
    split: Split, axes: AxisGroup, sums: list[Array], present: Array
) -> dict[str, tuple[Array, Array]]:
    """Return each test's mean squares and degrees of freedom, for the slices `present`."""
    count, clipped, clipped_fourth, whole, fourth = (total[present] for total in sums)
    noise, freedom = _mean_square(count, clipped, clipped_fourth)
    if split.profile and len(axes) == 1:  # the slice set its own deviation, which is under test
        own = split.profile.scales[axes[0]][present].astype(float)
        noise *= (own / np.median(own)).clip(1e-30, 1e30) ** 2
    return {"noise": (noise, freedom), "outliers": _mean_square(count, whole, fourth)}


def _sums(split: Split, groups: list[AxisGroup]) -> list[list[Any]]:
    seen, squares = split.seen(), split.errors() ** 2
    if split.exact:  # numerical error is uneven, and means nothing
        squares = np.maximum(squares, seen)
    clipped = np.minimum(squares, CLIP**2)
    terms = seen, clipped, clipped**2, squares, squares**2
    others = (tuple(n for n in range(seen.ndim) if n not in axes) for axes in groups)
    return [[term.sum(summed) for term in terms] for summed in others]


def _mean_square(count: Array, squares: Array, fourths: Array) -> tuple[Array, Array]:
    """Return mean squares and their degrees of freedom: 1 an entry, or fewer for heavy tails."""
    mean_squares = np.maximum(squares / count, _QUIETEST)
    bulk = mean_squares <= np.quantile(mean_squares, _BULK)
    variance = np.average(mean_squares[bulk], weights=count[bulk])
    kurtosis = fourths[bulk].sum() / count[bulk].sum() / variance**2
    return mean_squares, count * 2 / max(kurtosis - 1, 2)
