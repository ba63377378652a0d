"""The log odds that a pixel shows an object, from its own residual r.

They are a weighted sum of four kinds of surprise, each of which levels off:

    rarity    −log of the density of r among that pixel's own residuals, which may have many modes;
    extent    the mean |r| nearby, against the usual there;
    tint      the part of r that no change of brightness explains, against the usual there;
    size      |r| against the threshold.

Changes that the scene shows through lose most of their weight.
"""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import (
    CHUNK,
    at_once,
    by_frames,
    calmed,
    distance,
    frame_quantiles,
    local_mean,
    typical,
)
from pasd.motion.shadows import Change, transparency
from pasd.motion.still import LEAST_NOISE


class Weights(NamedTuple):
    prior: float = -5.0
    rarity: float = 0.5
    extent: float = 0.45
    tint: float = 1.05
    size: float = 1.7
    shadow: float = 0.95  # the share of all but the tint that a transparent change loses


WEIGHTS = Weights()
_BANK = 20  # frames whose residuals are kept
_BANDWIDTH, _LEAST_BANDWIDTH = 0.5, 0.015  # in the pixel's usual residuals, and in spans
_RAREST = 3e-4
_SHARE, _LEAST_THRESHOLD = 0.17, 0.03  # of the objects' usual contrast, and in spans
_SIZE_UNIT, _NOISY = 2.2, 2.0  # in thresholds, or in usual residuals if that is more
_STEEPNESS = 8.0  # of the bound on the odds about the threshold
_CHANGED = 3.0  # in usual residuals
_TINT_PER_BRIGHTNESS = 0.05
_QUANTILE, _ITS_SIZE = 0.25, 0.5  # of a frame's residuals, and in usual ones


class Evidence:
    """What the sample's residuals say is usual. `clear` weighs the pixels that show the scene."""

    def __init__(
        self,
        raw: Array,
        backgrounds: Array,
        clear: Array,
        objects: Array,
        grain: float,
        limit: float | None,
    ) -> None:
        self.grain, residual = grain, calmed(raw, grain)
        sizes = distance(residual)
        self.spread = _usual(sizes, clear) + np.float32(LEAST_NOISE)
        self.threshold = limit or max(_SHARE * typical(sizes[objects]), _LEAST_THRESHOLD)
        changed, noise = sizes > _CHANGED * self.spread, max(typical(self.spread), grain)
        self._tints, self._transparency = at_once(
            raw,
            lambda: _usual(by_frames(_tint, residual, backgrounds), clear) + LEAST_NOISE / 2,
            lambda: transparency(raw, backgrounds, changed, noise),
        )
        kept = np.s_[:: -(-len(residual) // _BANK)]
        self._bank, weights = residual[kept].copy(), clear[kept].astype(np.float32)
        self._shares = weights / (weights.sum(axis=0) + 1)
        self._own_share = 0.5 / (weights.sum(axis=0) + 1)
        self._precision = 1 / (_BANDWIDTH * self.spread + _LEAST_BANDWIDTH) ** 2

    def log_odds(self, residual: Array, backgrounds: Array, sizes: Array, limits: Array) -> Array:
        """Of a `calmed` residual. `sizes` is |r|, and `limits` is each frame's threshold."""
        change = Change.of(residual, backgrounds)
        # Some frames are noisier throughout.
        noisier = np.maximum(frame_quantiles(sizes / self.spread, _QUANTILE) / _ITS_SIZE, 1)
        usual = self.spread * noisier
        usual_tint = self._tints * noisier + _TINT_PER_BRIGHTNESS * change.brightness
        odds = WEIGHTS.rarity * self._rarity(residual, sizes)
        odds += WEIGHTS.extent * _surprise(local_mean(sizes, 2) / (2 * usual), 4)
        odds += WEIGHTS.size * _surprise(sizes / np.maximum(_SIZE_UNIT * limits, _NOISY * usual), 3)
        odds *= (1 - WEIGHTS.shadow * self._transparency).take(change.classes)
        odds += WEIGHTS.tint * _surprise(change.tint / (2 * usual_tint), 4) + WEIGHTS.prior
        bound = np.maximum(_STEEPNESS * (sizes / limits - 1), WEIGHTS.prior)
        return np.minimum(odds, bound, out=odds)

    def _rarity(self, residual: Array, sizes: Array) -> Array:
        density = self._own_share / (1 + sizes**2 * self._precision) ** 2 + np.float32(_RAREST)
        arrays = residual, self._bank, self._shares, density, self._precision / residual.shape[1]
        _add_density(*(part.reshape(*part.shape[:-2], -1) for part in arrays))
        return np.asarray(-np.log(density))


def _tint(residual: Array, backgrounds: Array) -> Array:
    return Change.of(residual, backgrounds).tint


def _surprise(ratio: Array, most: float) -> Array:
    """Of a Cauchy variable."""
    return np.asarray(np.minimum(np.log(1 + ratio * ratio), most))


def _usual(sizes: Array, clear: Array) -> Array:
    """The mean over the clear views of a pixel and its neighbours, with large ones cut."""
    counts = local_mean(clear.sum(axis=0), 1)
    usual = np.float32(typical(sizes) + LEAST_NOISE)
    for _ in range(3):
        sums = local_mean(np.einsum("nhw,nhw->hw", np.minimum(sizes, 3 * usual), clear), 1)
        usual = (sums + sums.sum() / (counts.sum() + 1e-6)) / (counts + 1)
    return np.asarray(usual)


@kernel
def _add_density(points: Array, bank: Array, shares: Array, out: Array, precision: Array) -> None:
    """A kernel estimate at each pixel, less its largest term, which may be the point itself."""
    squares, largest = np.empty(CHUNK, np.float32), np.empty(CHUNK, np.float32)
    one = np.float32(1)
    for start in range(0, len(precision), CHUNK):
        own = precision[start : start + CHUNK]
        for t in range(len(points)):
            density = out[t, start:]
            squares[:] = largest[:] = 0
            for j in range(len(bank)):
                for channel in range(points.shape[1]):
                    a, b = points[t, channel, start:], bank[j, channel, start:]
                    for p in range(len(own)):
                        squares[p] += (a[p] - b[p]) * (a[p] - b[p])
                share = shares[j, start:]
                for p in range(len(own)):
                    base = one + own[p] * squares[p]
                    term = share[p] / (base * base)
                    density[p] += term
                    largest[p], squares[p] = max(largest[p], term), 0
            for p in range(len(own)):
                density[p] = max(density[p] - largest[p], np.float32(_RAREST))
