"""Prediction of each entry as a weighted sum of its neighbours."""

import itertools
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.filters import symmetric_filter
from pasd.repair.windows import SHORT

_MAX_AXES = 4
_MAX_TAPS = 40
_SAMPLES_PER_TAP = 25
_RIDGE = 1e-5
_NEGLIGIBLE = 0.02  # of the largest squared weight


class Stencil:
    """A symmetric linear predictor. Its fitted weights vanish along axes that have no order."""

    def __init__(self, shape: tuple[int, ...], axes: Sequence[int], sample: Array) -> None:
        """Use the first few of `axes`, and fit at the flat positions `sample`."""
        radii = [
            (2 if length > SHORT else 1) if axis in axes[:_MAX_AXES] else 0
            for axis, length in enumerate(shape)
        ]
        self._sources = [
            np.pad(np.arange(length), radius, "reflect" if length > SHORT else "wrap")
            for length, radius in zip(shape, radii, strict=True)
        ]
        self._padded_shape = tuple(map(len, self._sources))
        self._inside = tuple(slice(r, r + n) for r, n in zip(radii, shape, strict=True))

        strides = np.cumprod((1, *self._padded_shape[:0:-1]))[::-1]
        count = min(_MAX_TAPS, len(sample) // _SAMPLES_PER_TAP)
        self._shifts = _nearest_offsets(shape, radii, count) @ strides
        self._sample = (np.transpose(np.unravel_index(sample, shape)) + radii) @ strides
        self.weights = np.zeros(len(self._shifts), np.float32)

    def padded(self, tensor: Array) -> Array:
        padded = np.empty(self._padded_shape, np.float32)
        padded[self._inside] = tensor
        for axis, (inside, sources) in enumerate(zip(self._inside, self._sources, strict=True)):
            layers = padded.swapaxes(0, axis)
            for layer in (*range(inside.start), *range(inside.stop, len(layers))):
                layers[layer] = layers[inside.start + sources[layer]]
        return padded.ravel()

    def fit(self, padded: Array, targets: Array, sample_weights: Array) -> None:
        """Fit by weighted least squares at the sample. The taps sum to 1, or holes would drift."""
        errors = np.empty((len(targets), len(self._shifts)))
        _pair_errors(padded, self._sample, self._shifts, targets, np.sqrt(sample_weights), errors)
        normal = np.dot(errors.T, errors)
        normal += np.eye(len(normal)) * (_RIDGE * normal.diagonal().mean() + 1e-30)
        solution = np.linalg.solve(normal, np.ones(len(normal)))
        self.weights = (solution / (2 * solution.sum())).astype(np.float32)

    def predict(self, padded: Array) -> Array:
        return self._applied(padded, self._shifts, self.weights)

    def feedback(self, filled: Array) -> Array:
        """Return each entry's weight in its own prediction, through neighbours filled from it."""
        squares = self.weights**2
        strong = squares >= _NEGLIGIBLE * squares.max()
        return self._applied(self.padded(filled), self._shifts[strong], squares[strong])

    def _applied(self, padded: Array, shifts: Array, weights: Array) -> Array:
        sums = symmetric_filter(padded, shifts, weights)
        return np.ascontiguousarray(sums.reshape(self._padded_shape)[self._inside])


def _nearest_offsets(shape: tuple[int, ...], radii: Sequence[int], count: int) -> Array:
    """Return about `count` offsets, one of each opposite pair, in whole shells for isotropy."""
    grid = itertools.product(*(range(-radius, radius + 1) for radius in radii))
    offsets = np.array([offset for offset in grid if offset > (0,) * len(shape)])
    distances = offsets**2 @ [100 if length > SHORT else 1 for length in shape]
    if len(offsets) <= count:
        return offsets
    nearest: Array = offsets[distances < max(np.sort(distances)[count], distances.min() + 1)]
    return nearest


@kernel
def _pair_errors(
    padded: Array, sample: Array, shifts: Array, targets: Array, scales: Array, out: Array
) -> None:
    """Write the scaled error of each opposite pair's mean as a prediction of each target."""
    for i in range(len(sample)):
        for k in range(len(shifts)):
            pair = padded[np.uintp(sample[i] + shifts[k])] + padded[np.uintp(sample[i] - shifts[k])]
            out[i, k] = scales[i] * (pair / 2 - targets[i])
