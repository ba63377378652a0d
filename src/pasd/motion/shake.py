"""Stabilise a shaking camera: find the whole-pixel shift of each frame from a reference."""

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

MOST_SHAKE = 0.05  # of the shorter side; a camera that goes further is moving
_CELLS = 14  # along each side, so that no single object can pass for the scene
_MOST_SHIFT = 8
_AGREED = 0.5  # the mean agreement of signs without which nothing is shifted
_PENALTY = 0.04  # for any shift at all


class Stabiliser:
    """Compares slopes at the strongest edge in each cell of `reference`, which is (c, h, w)."""

    def __init__(self, reference: Array) -> None:
        grey = reference.mean(axis=0)
        self._radius = radius = min(round(MOST_SHAKE * min(grey.shape)), _MOST_SHIFT)
        sides = [(length - 2 * radius - 2) // _CELLS for length in grey.shape]
        self._probes = np.zeros((0, 2), np.int64)
        if min(sides) < 2:
            return
        offsets = np.indices(sides).reshape(2, 1, -1)
        corners = np.indices((_CELLS, _CELLS)).reshape(2, -1, 1) * np.reshape(sides, (2, 1, 1))
        places = (corners + offsets + radius + 1).reshape(2, _CELLS**2, -1)
        probes = []
        for axis, step in enumerate((grey.shape[1], 1)):
            slopes = np.gradient(grey, axis=axis)[*places]
            best = np.arange(_CELLS**2), np.abs(slopes).argmax(axis=1)
            flat = np.ravel_multi_index([place[best] for place in places], grey.shape)
            probes.append(np.c_[flat, step * np.sign(slopes[best]).astype(np.int64)])
        self._probes = np.vstack(probes)  # a position, and the step that leads uphill from it

    def shifts(self, frames: Array) -> Array:
        """Return (n, 2): how far down and right each frame shows the scene."""
        if not len(self._probes):
            return np.zeros((len(frames), 2), int)
        tried = np.indices([2 * self._radius + 1] * 2).reshape(2, -1).T - self._radius
        scores = np.zeros((len(frames), len(tried)), np.float32)
        grey = np.einsum("nchw->nhw", frames).reshape(len(frames), -1)
        _score(grey, self._probes, tried @ [frames.shape[3], 1], scores)
        best = (scores - _PENALTY * tried.any(axis=1)).argmax(axis=1)
        return np.asarray(tried[best] * (scores.max(axis=1) > _AGREED)[:, None])


@kernel
def _score(frames: Array, probes: Array, shifts: Array, scores: Array) -> None:
    """Score each shift: the probes' mean slope, each over the steepest that any shift finds."""
    slopes = np.empty(len(shifts), np.float32)
    for t in range(len(frames)):
        frame, total = frames[t], scores[t]
        for k in range(len(probes)):
            place, uphill = probes[k, 0], probes[k, 1]
            steepest = np.float32(1e-6)
            for s in range(len(shifts)):
                at = place + shifts[s]
                slope = frame[np.uintp(at + uphill)] - frame[np.uintp(at - uphill)]
                slopes[s] = slope if slope == slope else 0
                steepest = max(steepest, abs(slopes[s]))
            share = np.float32(1 / (steepest * len(probes)))
            for s in range(len(shifts)):
                total[s] += share * slopes[s]


def stabilised(frames: Array, shifts: Array) -> Array:
    """Undo the shifts of (n, c, h, w). What the camera did not see becomes NaN."""
    moved = shifted(frames.transpose(0, 2, 3, 1), -shifts)
    for frame, shift in zip(moved, shifts, strict=True):
        for lines, count in zip((frame, frame.swapaxes(0, 1)), shift, strict=True):
            lines[slice(-count, None) if count > 0 else slice(-count)] = np.nan
    return np.ascontiguousarray(moved.transpose(0, 3, 1, 2))


def shifted(frames: Array, shifts: Array) -> Array:
    """Move each frame of (n, h, w, ...) down and right, and repeat its borders."""
    if not shifts.any():
        return frames
    moved = frames.copy(order="K")
    for t in np.flatnonzero(shifts.any(axis=1)):
        for axis, count in enumerate(shifts[t]):
            moved[t] = moved[t].take(np.arange(frames.shape[axis + 1]) - count, axis, mode="clip")
    return moved
