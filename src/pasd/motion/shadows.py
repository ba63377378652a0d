"""Shadows, reflections and passing light: changes through which the scene's texture shows.

One pixel cannot tell a shadow from a dark coat. A clip can, since its shadows share a few shades.
So changes are sorted by their gain and their shift of colour, and in each class the slopes of the
frames are compared with those of the background. They agree under a shadow, and by chance only
under an object. The verdict then holds for that class on blank surfaces too.
"""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.motion.pictures import distance, inner, widened

_AMBIENT = 0.1  # in spans: the darkest value in a clip is not yet black
_GAINS_PER_UNIT, _GAINS = 12, 24
_TINTS, _LEAST_CHANGE = (
    (0.05, 0.15),
    0.05,
)  # shifts of colour, as shares of the change of brightness
_SLOPE = 4.0  # in noise levels; a weaker slope counts for less
_DEEPEST = 0.2  # a slope fainter than this share of the background's has hardly any sign
_PRIOR_COUNT = 15.0
_OPAQUE, _CLEAR = 0.2, 0.5  # the mean agreement of signs
_MOST_PAIRS = 10_000


class Change(NamedTuple):
    """A residual as a multiple of the background, `gain`, and a remainder of the size `tint`."""

    gain: Array
    brightness: Array
    tint: Array

    @classmethod
    def of(cls, residual: Array, backgrounds: Array, sizes: Array) -> Self:
        light = backgrounds + np.float32(_AMBIENT)
        norm = distance(light) + np.float32(1e-6)
        along = inner(residual, light) / norm
        return cls(along / norm, np.abs(along), np.sqrt(np.maximum(sizes**2 - along**2, 0)))

    def classes(self) -> Array:
        levels = ((self.gain + 1) * _GAINS_PER_UNIT).clip(0, _GAINS - 1).astype(np.uint8)
        levels *= len(_TINTS) + 1
        for share in _TINTS:
            levels += self.tint > share * (self.brightness + _LEAST_CHANGE)
        return np.asarray(levels)


def transparency(residual: Array, backgrounds: Array, changed: Array, noise: float) -> Array:
    """For each class, from 0 if its changes hide the scene to 1 if they clearly do not."""
    count = _GAINS * (len(_TINTS) + 1)
    agreed, total = np.zeros(count), np.full(count, _PRIOR_COUNT)
    inside = ~widened(~changed)
    for r, b, on in (residual, backgrounds, inside), (residual.mT, backgrounds.mT, inside.mT):
        pairs = on[:, 2:] & on[:, :-2]
        places = np.flatnonzero(pairs)
        t, y, x = np.unravel_index(places[:: len(places) // _MOST_PAIRS + 1], pairs.shape)
        # A pair's mean says nothing about its slope, so it is the mean that is sorted.
        r, b = (np.stack([part[t, :, y, x].T, part[t, :, y + 2, x].T], 1) for part in (r, b))
        mean = r.mean(axis=1, keepdims=True)
        classes = Change.of(mean, b.mean(axis=1, keepdims=True), distance(mean)).classes()[0]
        slope, seen = (np.diff(part.mean(axis=0), axis=0)[0] for part in (b, b + r))
        weights = np.minimum((slope / (_SLOPE * noise)) ** 2, 1)
        signs = (seen * slope / (_DEEPEST * slope**2 + 1e-12)).clip(-1, 1)
        agreed += np.bincount(classes, weights * signs, count)
        total += np.bincount(classes, weights, count)
    return np.float32((agreed / total - _OPAQUE) / (_CLEAR - _OPAQUE)).clip(0, 1)
