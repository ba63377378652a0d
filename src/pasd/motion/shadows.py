"""Shadows, reflections and passing light: changes through which the scene's texture shows.

One pixel cannot tell a shadow from a dark coat. A clip can, since its shadows share a few shades.
So changes are sorted by their gain and their shift of colour, and in each class the slopes of the
frames are compared with those of the background. They agree under a shadow, and by chance only
under an object. The result then holds for that class on blank surfaces too.
"""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import CHUNK, dilated, flattened
from pasd.robust.sampling import thinned

_AMBIENT = 0.1  # in spans: the darkest value in a clip is not yet black
_GAINS_PER_UNIT, _GAINS = 12, 24
_CHROMAS, _FAINT, _STRONG = 3, 0.05, 0.15  # shifts of colour, as shares of the change of brightness
_LEAST_CHANGE = 0.05
_SLOPE = 4.0  # in noise levels; a weaker slope counts for less
_DEEPEST = 0.2  # a slope fainter than this share of the background's has hardly any sign
_PRIOR_COUNT = 15.0
_OPAQUE, _TRANSPARENT = 0.2, 0.5  # the mean agreement of signs
_MOST_PAIRS = 10_000


class Change(NamedTuple):
    """A residual, split into a multiple of the background and a part orthogonal to it.

    Their sizes are `brightness` and `chroma`. The class bins the gain, and the ratio of the two.
    """

    classes: Array
    brightness: Array
    chroma: Array

    @classmethod
    def of(cls, residual: Array, backgrounds: Array) -> Self:
        shape = *residual.shape[:-3], *residual.shape[-2:]
        change = cls(*(np.empty(shape, dtype) for dtype in (np.uint8, np.float32, np.float32)))
        _decompose_change(
            flattened(residual), flattened(backgrounds), *(part.ravel() for part in change)
        )
        return change


@kernel
def _decompose_change(
    residual: Array, backgrounds: Array, classes: Array, brightness: Array, chroma: Array
) -> None:
    real, (frames, channels, pixels) = np.float32, residual.shape
    sums, share = np.empty((3, CHUNK), real), real(1 / channels)
    for t in range(frames):
        for start in range(0, pixels, CHUNK):
            sums[:] = 0
            rr, rb, bb, count = sums[0], sums[1], sums[2], min(CHUNK, pixels - start)
            for channel in range(channels):
                r, b = residual[t, channel, start:], backgrounds[t, channel, start:]
                for p in range(count):
                    light = b[p] + real(_AMBIENT)
                    rr[p] += r[p] * r[p]
                    rb[p] += r[p] * light
                    bb[p] += light * light
            at = t * pixels + start
            kinds, sizes, rests = classes[at:], brightness[at:], chroma[at:]
            for p in range(count):
                norm = np.sqrt(share * bb[p]) + real(1e-6)
                along = share * rb[p] / norm
                rest = np.sqrt(max(share * rr[p] - along * along, real(0)))
                level = (along / norm + real(1)) * real(_GAINS_PER_UNIT)
                level = np.floor(min(max(level, real(0)), real(_GAINS - 1)))
                unit = abs(along) + real(_LEAST_CHANGE)
                shade = real(rest > real(_FAINT) * unit) + real(rest > real(_STRONG) * unit)
                kinds[p] = np.int32(real(_CHROMAS) * level + shade)
                sizes[p], rests[p] = abs(along), rest


def transparency(residual: Array, backgrounds: Array, changed: Array, noise: float) -> Array:
    """Return for each class a value from 0, if its changes hide the scene, to 1 if they do not."""
    count = _GAINS * _CHROMAS
    agreed, total = np.zeros(count), np.full(count, _PRIOR_COUNT)
    inside, (_, channels, height, width) = ~dilated(~changed), residual.shape
    down, across = np.zeros((2, *inside.shape), bool)
    down[:, :-2] = inside[:, 2:] & inside[:, :-2]
    across[..., :-2] = inside[..., 2:] & inside[..., :-2]
    for pairs, lag in (down, 2 * width), (across, 2):
        t, pixel = np.divmod(thinned(np.flatnonzero(pairs), _MOST_PAIRS), height * width)
        first = (t * channels + np.arange(channels)[:, None, None]) * height * width + pixel
        r, b = (part.take(first + np.c_[[0, lag]]) for part in (residual, backgrounds))
        if not r.size:
            continue
        # A pair's mean says nothing about its slope, so it is the mean that is sorted.
        classes = Change.of(*(part.mean(axis=1, keepdims=True) for part in (r, b))).classes[0]
        slope, seen = (np.diff(part.mean(axis=0), axis=0)[0] for part in (b, b + r))
        weights = np.minimum((slope / (_SLOPE * noise)) ** 2, 1)
        signs = (seen * slope / (_DEEPEST * slope**2 + 1e-12)).clip(-1, 1)
        agreed += np.bincount(classes, weights * signs, count)
        total += np.bincount(classes, weights, count)
    return np.float32((agreed / total - _OPAQUE) / (_TRANSPARENT - _OPAQUE)).clip(0, 1)
