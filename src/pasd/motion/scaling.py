"""Scale the caller's frames to the size and the units in which the model works, and back."""

import math
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from pasd._types import Array
from pasd.robust.sampling import sample_positions

_MOST_PIXELS = 2**17
_SAMPLE = 50_000
_LARGEST = 1e3  # in spans; values are cut here, so that their powers cannot overflow


def binning(shape: tuple[int, ...]) -> int:
    """Return the side of the squares of pixels that are averaged in a clip of this shape."""
    return math.ceil(math.sqrt(shape[1] * shape[2] / _MOST_PIXELS))


def binned(frames: Array) -> Array:
    """Replace each square of pixels in (n, h, w, c) by the mean of what is observed there."""
    side = binning(frames.shape)
    if side == 1:
        return frames
    n, height, width, channels = frames.shape
    sums = np.zeros((n, -(-height // side), -(-width // side), channels), frames.dtype)
    counts = np.zeros_like(sums)
    for down, across in np.ndindex(side, side):
        part = frames[:, down::side, across::side]
        corner, seen = np.s_[:, : part.shape[1], : part.shape[2]], ~np.isnan(part)
        sums[corner] += (part if seen.all() else np.where(seen, part, 0)) / side**2
        counts[corner] += seen
    with np.errstate(invalid="ignore", divide="ignore"):
        return np.asarray(sums * (side**2 / counts))


def enlarged(small: Array, shape: tuple[int, ...]) -> Array:
    """Interpolate axes 1 and 2 of a binned array linearly, to those of a clip of this shape."""
    side = binning(shape)
    for axis in (2, 1) if side > 1 else ():
        places = ((np.arange(shape[axis]) + 0.5) / side - 0.5).clip(0, small.shape[axis] - 1)
        before = places.astype(int)
        shares = (places - before).astype(np.float32).reshape(-1, *[1] * (small.ndim - axis - 1))
        steps = np.diff(small, axis=axis, append=small.take([-1], axis)).take(before, axis)
        steps *= shares
        small = np.add(steps, small.take(before, axis), out=steps)
    return small


@dataclass(frozen=True)
class Units:
    """The map from the caller's values to single precision, with nearly all between 0 and 1."""

    black: float
    span: float

    @classmethod
    def of(cls, sample: Array, seed: int) -> Self:
        values = sample.ravel()[sample_positions(sample.shape, _SAMPLE, seed)]
        values = values[~np.isnan(values)]
        black = white = 0.0
        if values.size:
            black, white = np.quantile(values, [0.005, 0.995], method="nearest")
        if black == white:
            black, white = np.nanmin(sample), np.nanmax(sample)
        return cls(float(black), float(white) - float(black) or abs(float(black)) or 1.0)

    def normalised(self, frames: Array) -> Array:
        """Return (..., h, w, c) in spans as (..., c, h, w), where sums over channels are faster."""
        with np.errstate(over="ignore"):
            scaled = (frames - self.black) / self.span
        scaled = scaled.clip(-_LARGEST, _LARGEST, out=scaled)
        return np.ascontiguousarray(np.moveaxis(scaled, -1, -3), np.float32)

    def denormalised(self, pictures: Array, dtype: np.dtype[Any]) -> Array:
        scaled = pictures.astype(dtype, copy=False) * self.span + self.black
        return np.stack(list(np.moveaxis(scaled, -3, 0)), axis=-1)
