"""A raster's nodata value, which is text, and often has fewer digits than the pixels it marks."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.io.packing import Packing

_NEAR = 4 * float(np.finfo(np.float32).eps)  # GDAL's ARE_REAL_EQUAL, for doubles too


class RasterPacking(Packing):
    """Floats that nearly equal a fill value that may have been rounded are gaps too."""

    def _gaps(self, stored: Array) -> Iterator[Array]:
        yield from (is_nodata(stored, mark) for mark in self.marks)

    def _rounded(self, values: Array) -> Array:
        stored = super()._rounded(values)
        for mark in self.marks:
            if bounds := _bounds(stored.dtype, mark):
                hit = is_nodata(stored, mark) & ~np.isnan(values)
                stored[hit] = min(bounds, key=abs) * (1 - _NEAR)
        return stored


def is_nodata(stored: Any, mark: Any) -> Any:
    if bounds := _bounds(stored.dtype, mark):
        return (stored >= bounds[0]) & (stored <= bounds[1])
    return stored == mark


def _bounds(dtype: np.dtype[Any], mark: Any) -> list[np.float64]:
    """The least and greatest numbers that the mark stands for, if it is not exact."""
    if dtype.kind != "f" or dtype.itemsize < 4 or np.isnan(mark):
        return []
    size, most = abs(float(mark)), float(np.finfo(dtype).max)
    if size.is_integer() and size < 1e6:  # such as -9999, which even %g writes in full
        return []
    # Past half the range, GDAL's test overflows, and so matches the limit however it is rounded.
    ends = (
        (most / 2, max(most, size)) if size > most / 2 else (size * (1 - _NEAR), size * (1 + _NEAR))
    )
    return sorted(np.copysign(ends, float(mark)))
