"""Centre and scale the data, ignoring extreme outliers, and find its quantisation step."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import broadcast_along
from pasd.repair.windows import other_axes
from pasd.robust.ranges import out_of_range
from pasd.robust.sampling import sample_positions

_SAMPLE = 2**17
_REPEATS = 5
_BACKGROUND = 0.8


class Units(NamedTuple):
    centre: float
    span: float
    resolution: float  # the step between the values of counts, as a share of the span; else 0


def normalised(values: Array, observed: Array, seed: int) -> tuple[Array, Units]:
    """Return (values − centre) / span in single precision, NaN at gaps and extreme outliers."""
    data = np.where(observed, values.astype(float), np.nan)
    data[out_of_range(data)] = np.nan
    seen = data[~np.isnan(data)]
    sample = np.sort(seen[sample_positions(seen.shape, _SAMPLE, seed)])
    centre, span = float(sample[len(sample) // 2]), float(np.ptp(seen))
    data = ((data - centre) / (span or 1)).astype(np.float32, order="C")
    return data, Units(centre, span, _recurring_step(sample) / (span or 1))


class SliceUnits(NamedTuple):
    """`Units` as arrays that broadcast to the tensor."""

    centre: Array
    span: Array
    resolution: Array

    @classmethod
    def shared(cls, units: Units, order: int) -> "SliceUnits":
        return cls(*(np.full([1] * order, number) for number in units))

    @property
    def shared_axes(self) -> tuple[int, ...]:
        """The axes along which the units stay the same."""
        return tuple(axis for axis, length in enumerate(self.span.shape) if length == 1)

    @property
    def zero(self) -> Array:
        """The caller's 0, normalised."""
        return -self.centre / np.where(self.span > 0, self.span, np.inf)


def normalised_by_slice(
    values: Array, observed: Array, axis: int, seed: int
) -> tuple[Array, SliceUnits]:
    """Normalise each slice along the axis in its own units."""
    data, each = np.full(values.shape, np.nan, np.float32), []
    slices = zip(*(np.moveaxis(part, axis, 0) for part in (values, observed, data)), strict=True)
    for own, seen, out in slices:
        if seen.any():
            out[...], units = normalised(own, seen, seed)
            each.append(units)
    table = np.tile(np.median(each, axis=0), (values.shape[axis], 1))  # for an empty slice
    table[observed.any(other_axes(observed, axis))] = each
    return data, SliceUnits(*(broadcast_along(column, axis, data.ndim) for column in table.T))


def _recurring_step(sample: Array) -> float:
    """Return the spacing of the values that recur, if they lie on a grid."""
    levels, counts = np.unique(sample, return_counts=True)
    recurring = counts >= _REPEATS
    gaps = np.diff(levels[recurring])
    if not len(gaps) or (len(gaps) == 1 and not recurring.all()):
        return 0.0
    if len(gaps) == 1 and gaps[0] != 1 and counts.max() > _BACKGROUND * len(sample):
        return 0.0  # more likely a background and a stuck value
    multiples = np.sort(gaps)[: len(gaps) // 2 + 1] / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, 1, atol=0.01) else 0.0
