"""Prediction of each entry as a weighted sum of its neighbours."""

import itertools
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.windows import SHORT

_MAX_AXES = 4
_MAX_TAPS = 40
_SAMPLES_PER_TAP = 25
_RIDGE = 1e-5
_CHUNK = 2048  # a chunk of the output stays in the first cache while every tap is added to it


class Stencil:
    """Opposite neighbours share a weight. Fitted weights vanish along axes that have no order."""

    def __init__(self, shape: tuple[int, ...], axes: Sequence[int], sample: Array) -> None:
        """Use the first few of `axes`, and fit at the flat positions `sample`."""
        reaches = [
            (2 if length > SHORT else 1) if axis in axes[:_MAX_AXES] else 0
            for axis, length in enumerate(shape)
        ]
        margins, short = np.transpose([reaches, reaches]), np.array(shape)[:, None] <= SHORT
        self._reflected, self._wrapped = margins * ~short, margins * short
        self._padded_shape = tuple(margins.sum(axis=1) + shape)
        self._inside = tuple(slice(r, r + n) for r, n in zip(reaches, shape, strict=True))

        strides = np.cumprod((1, *self._padded_shape[:0:-1]))[::-1]
        count = min(_MAX_TAPS, len(sample) // _SAMPLES_PER_TAP)
        self._shifts = _nearest_offsets(shape, reaches, count) @ strides
        self._sample = (np.transpose(np.unravel_index(sample, shape)) + reaches) @ strides
        self.weights = np.zeros(len(self._shifts), np.float32)

    def padded(self, tensor: Array) -> Array:
        reflected = np.pad(tensor.astype(np.float32, copy=False), self._reflected, "reflect")
        return np.pad(reflected, self._wrapped, "wrap").ravel()

    def fit(self, padded: Array, targets: Array, importance: Array) -> None:
        """Weighted least squares at the sample. The weights sum to 1, or holes would drift."""
        shifts = self._shifts[:, None]
        pairs = padded.take(self._sample + shifts) + padded.take(self._sample - shifts)
        errors = (pairs / 2 - targets) * np.sqrt(importance)
        normal = np.dot(errors, errors.T)
        normal += np.eye(len(normal)) * (_RIDGE * normal.diagonal().mean() + 1e-30)
        solution = np.linalg.solve(normal, np.ones(len(normal)))
        self.weights = (solution / (2 * solution.sum())).astype(np.float32)

    def apply(self, padded: Array, weights: Array) -> Array:
        sums = np.zeros_like(padded)
        _add_taps(padded, self._shifts, weights, sums)
        return sums.reshape(self._padded_shape)[self._inside]


def _nearest_offsets(shape: tuple[int, ...], reaches: Sequence[int], count: int) -> Array:
    """One of each opposite pair: about `count`, in whole shells so that no axis is favoured."""
    grid = itertools.product(*(range(-reach, reach + 1) for reach in reaches))
    offsets = np.array([offset for offset in grid if offset > (0,) * len(shape)])
    distances = offsets**2 @ [100 if length > SHORT else 1 for length in shape]
    if len(offsets) <= count:
        return offsets
    nearest: Array = offsets[distances < max(np.sort(distances)[count], distances.min() + 1)]
    return nearest


@kernel
def _add_taps(padded: Array, shifts: Array, weights: Array, out: Array) -> None:
    """out[i] += Σ_k weights[k] (padded[i + shifts[k]] + padded[i − shifts[k]]), where defined."""
    margin = np.abs(shifts).max()
    for start in range(margin, len(padded) - margin, _CHUNK):
        stop = min(start + _CHUNK, len(padded) - margin)
        chunk = out[start:stop]
        for k in range(len(shifts)):
            ahead, behind = padded[start + shifts[k] :], padded[start - shifts[k] :]
            weight = weights[k]
            for i in range(len(chunk)):
                chunk[i] += weight * (ahead[i] + behind[i])
