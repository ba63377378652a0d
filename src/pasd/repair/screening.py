"""A tile's units, its ordered axes and its contiguous damage, all found before the passes."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.flat_areas import flat_areas
from pasd.repair.lines import damaged_lines, ordered_axes
from pasd.repair.normalisation import SliceUnits, normalised, normalised_by_slice
from pasd.repair.outages import zero_outages, zero_slices
from pasd.repair.pixels import damaged_pixels
from pasd.repair.windows import smooth_fill


class ScreenedTile(NamedTuple):
    """`data` is normalised. It is an initial fill where not `known`, and is good where `flat`."""

    data: Array
    known: Array
    flat: Array
    units: SliceUnits
    ordered: list[int]
    smoothest: list[int]  # every axis, in that order
    outages: int


def screen_tile(
    values: Array, observed: Array, axis: int | None, seed: int, poll: Callable[[], None]
) -> ScreenedTile:
    """Normalise a tile, by slice if `axis` is given, and mark contiguous damage as not known."""
    data, common = normalised(values, observed, seed)
    smoothest, ordered = ordered_axes(data, seed, damaged=True)
    outages = zero_outages(values, observed, ordered, common.resolution * common.span)
    observed = observed & ~outages

    units = SliceUnits.shared(common, data.ndim)
    data[outages] = np.nan
    if axis is not None:
        data, units = normalised_by_slice(values, observed, axis, seed)
    # A value that is stuck in several slices would differ in each one's own units.
    levels = data if axis is None else np.where(np.isnan(data), np.nan, values)
    stuck, flat = flat_areas(levels)
    closed = zero_slices(values, observed, set(range(data.ndim)) - set(ordered))
    varying = data != 0
    if 2 * np.count_nonzero(flat & varying) > np.count_nonzero(observed & varying):
        units = units._replace(resolution=0 * units.resolution)  # a drawing, not counts

    known = ~(np.isnan(data) | (damaged_lines(data, ordered) | stuck) & ~closed)
    data[~known] = 0
    data, flat = smooth_fill(data, known, ordered), flat | closed
    known &= ~damaged_pixels(data, known, ordered, float(units.resolution.min()), seed, poll) | flat
    return ScreenedTile(
        data, known, flat, units, ordered, smoothest, int(np.count_nonzero(outages))
    )
