"""The bounded sample of frames from which everything about a clip is learnt."""

import math
from dataclasses import dataclass
from typing import Self

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import sample_positions
from pasd.blocks.slabs import Slab, Slabs
from pasd.solvers.problem import require_finite, require_observed

_MOST_FRAMES, _FEWEST_FRAMES = 64, 15
_ENTRIES = 2**24
_SURVEYED = 200_000
_WILD = 1e4  # in spans; values are cut here, so that their squares cannot overflow


def sample_size(shape: tuple[int, ...]) -> int:
    return min(max(_ENTRIES // math.prod(shape[1:]), _FEWEST_FRAMES), _MOST_FRAMES, shape[0])


def sampled_frames(slabs: Slabs, seed: int) -> Array:
    """One frame from each of several equal stretches; a fixed stride could alias with flicker."""
    times, infinite = slabs.sum(_inspect)
    require_finite(infinite)
    require_observed(len(times))
    chosen = np.take(times, sample_positions((len(times),), sample_size(slabs.shape), seed))
    return np.concatenate(slabs.sum(_frames_at, chosen))


def _inspect(slab: Slab) -> tuple[list[int], int]:
    """The times at which anything is observed, and the number of infinite entries."""
    seen = np.flatnonzero(~np.isnan(slab["data"]).all(axis=(1, 2, 3)))
    return list(seen + slab.rows.start), int(np.count_nonzero(np.isinf(slab["data"])))


def _frames_at(slab: Slab, times: Array) -> list[Array]:
    inside = (slab.rows.start <= times) & (times < slab.rows.stop)
    return [slab["data"][times[inside] - slab.rows.start]]


@dataclass(frozen=True)
class Units:
    """The map from the caller's values to single precision, with nearly all between 0 and 1."""

    black: float
    span: float

    @classmethod
    def of(cls, sample: Array, seed: int) -> Self:
        values = sample[~np.isnan(sample)]
        surveyed = values[sample_positions(values.shape, _SURVEYED, seed)]
        black, white = np.quantile(surveyed, [0.005, 0.995], method="nearest")
        if black == white:
            black, white = values.min(), values.max()
        return cls(float(black), float(white) - float(black) or abs(float(black)) or 1.0)

    def inward(self, frames: Array) -> Array:
        """From (..., h, w, c) to (..., c, h, w): sums over channels are faster that way."""
        with np.errstate(over="ignore"):
            scaled = (np.moveaxis(frames, -1, -3) - self.black) / self.span
        return np.ascontiguousarray(scaled.clip(-_WILD, _WILD), np.float32)

    def outward(self, frames: Array, dtype: np.dtype[np.floating]) -> Array:
        return np.moveaxis(frames, -3, -1).astype(dtype) * self.span + self.black
