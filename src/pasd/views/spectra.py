"""The singular values of each unfolding, from a sample of its fibres."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.blas import single_threaded_blas
from pasd.linalg.products import unfold
from pasd.views.result_parts import Cut, Parts
from pasd.views.thinning import Key, spread, thinned

_FLOOR = 1e-6  # a Gram matrix holds no smaller singular values, relative to its largest
_ROWS, _ENTRIES = 320, 2**20
_WILD = 100  # entries are capped at this many times the size of nearly all the estimate's
_LEAST_SHOWN = 30


class Spectrum(NamedTuple):
    """The leading values, relative to the estimate's first, and no lower than `_FLOOR`."""

    axis: int
    data: Array
    estimate: Array
    rank: int | None


def fibre_keys(parts: Parts) -> list[Key]:
    """One sample for each of the long axes."""
    shape, axes = parts.shape, parts.long_axes
    entries = _ENTRIES // max(len(axes), 3)
    return [thinned(shape, entries, {axis: spread(shape[axis], _ROWS)}) for axis in axes]


def spectra(parts: Parts, cuts: list[Cut]) -> list[Spectrum]:
    with single_threaded_blas():  # the matrices are too small to share
        return [
            _spectrum(cut, axis, parts.ranks.get(axis))
            for axis, cut in zip(parts.long_axes, cuts, strict=True)
        ]


def _spectrum(cut: Cut, axis: int, rank: int | None) -> Spectrum:
    filled = np.where(np.isnan(cut.data), cut.estimate, cut.data)
    unit = _size(cut.estimate) or _size(filled) or 1.0
    data, estimate = (_singular_values(array, axis, unit) for array in (filled, cut.estimate))
    first = estimate[0] or data[0] or 1.0
    shown = slice(None if rank is None else max(3 * rank, _LEAST_SHOWN))
    data, estimate = (np.maximum(values[shown] / first, _FLOOR) for values in (data, estimate))
    return Spectrum(axis, data, estimate, rank)


def _size(values: Array) -> float:
    moduli = np.abs(values[np.isfinite(values) & (values != 0)])
    return float(np.quantile(moduli, 0.99, method="lower")) if moduli.size else 0.0


def _singular_values(array: Array, axis: int, unit: float) -> Array:
    with np.errstate(all="ignore"):
        capped = np.nan_to_num(np.sign(array) * np.minimum(np.abs(array) / unit, _WILD))
    matrix = unfold(capped, axis)
    wide = matrix if len(matrix) <= matrix.shape[1] else matrix.T
    values: Array = np.sqrt(np.maximum(np.linalg.eigvalsh(wide @ wide.conj().T)[::-1], 0))
    return values
