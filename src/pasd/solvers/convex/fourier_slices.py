"""Thresholding of the t-SVD, slab by slab.

A Fourier transform along the tubes turns the t-product into a matrix product at each frequency, so
the t-SVD is the SVD of each slice of the transform. The tubes lie along mode 1: a slab then holds
whole tubes, and the rows of a slice are contiguous.
"""

from collections.abc import Collection

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, as_double
from pasd.linalg.spectral import spectrum

TUBES = 1
BATCH = 2**15  # entries of the small slices that go to LAPACK together


def tubal_layout(shape: tuple[int, ...], sides: Collection[int]) -> Layout:
    """Return the layout (rows, tubes, columns) for slices on the axes `sides`, laid out tall."""
    rows, columns = sorted(sorted(sides), key=lambda axis: -shape[axis])
    tubes = max(set(range(len(shape))) - set(sides), key=lambda axis: shape[axis])
    return Layout(shape, (rows, tubes, columns))


def slice_spectra(tensor: Array) -> Array:
    """Return the singular values at every frequency, a row for each."""
    slices = np.fft.fft(tensor, axis=TUBES).swapaxes(0, TUBES)
    values: Array = np.linalg.svd(slices, compute_uv=False)
    return values


def thresholded(slabs: Slabs, name: str, level: float, rank: int) -> tuple[Array, Array]:
    """Return the SVT of each Fourier slice of the named array, cut at `rank`, and the spectra."""
    slices, values = slabs.sum(_threshold, slabs.sum(_transform, name), level, rank)
    return np.concatenate(slices), np.concatenate(values)


def rows_of(slices: Array, slab: Slab) -> Array:
    """Return the slab's part of the tensor whose transform has these slices."""
    from scipy import fft

    inverse = fft.ifft if slab["data"].dtype.kind == "c" else fft.irfft
    rows: Array = inverse(slices[:, slab.rows].swapaxes(0, TUBES), slab["data"].shape[TUBES], TUBES)
    return rows


def _transform(slab: Slab, name: str) -> list[Array]:
    """Transform the slab's tubes. Real data needs half of the frequencies, by symmetry."""
    from scipy import fft  # NumPy 1 would widen single precision

    forward = fft.fft if slab[name].dtype.kind == "c" else fft.rfft
    return [forward(slab[name], axis=TUBES).swapaxes(0, TUBES)]


def _threshold(
    slab: Slab, pieces: list[Array], level: float, rank: int
) -> tuple[list[Array], list[Array]]:
    """Threshold the slices of some frequencies: the same share as the slab has of the rows."""
    (count, _, columns), rows = pieces[0].shape, sum(piece.shape[1] for piece in pieces)
    first, end = (round(count * row / rows) for row in (slab.rows.start, slab.rows.stop))
    step = max(BATCH // (rows * columns), 1)
    slices, spectra = [], []
    for start in range(first, end, step):
        batch = np.concatenate([piece[start : min(start + step, end)] for piece in pieces], axis=1)
        shrunk, values = _svt(batch if batch.imag.any() else batch.real.copy(), level, rank)
        slices.append(shrunk.astype(batch.dtype, copy=False))
        spectra.append(values)
    return slices, spectra


def _svt(matrices: Array, level: float, rank: int) -> tuple[Array, Array]:
    """Return the SVTs and spectra of a stack of tall matrices, through their Gram matrices."""
    matrices = as_double(matrices)
    values, vectors = spectrum(adjoint(matrices) @ matrices)
    kept = min(rank, int(np.sum(values > level, axis=1).max()))
    vectors = vectors[:, :, :kept].copy()
    gains = 1 - level / np.maximum(values[:, None, :kept], level)
    return (matrices @ vectors * gains) @ adjoint(vectors), values
