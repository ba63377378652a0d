"""The log odds that a pixel shows an object, from its own residual r.

They are a weighted sum of four bounded losses. A pixel's scale is its mean |r| while it is clear.

    density      −log of a kernel density of that pixel's own residuals, which may have many modes;
    local size   the mean |r| nearby, over the scale;
    chroma       the part of r that no change of brightness explains, over that part's scale;
    size         |r| over the threshold.

Changes that the scene shows through, such as shadows, lose most of their weight.
"""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import (
    CHUNK,
    by_frames,
    concurrently,
    denoised,
    distance,
    frame_quantiles,
    local_mean,
    sampled_median,
)
from pasd.motion.shadows import Change, transparency
from pasd.motion.still import LEAST_NOISE
from pasd.robust.sampling import thinned


class Weights(NamedTuple):
    prior: float = -5.0
    density: float = 0.5
    local_size: float = 0.45
    chroma: float = 1.05
    size: float = 1.7
    shadow: float = 0.95  # the share of all but the chroma that a transparent change loses


WEIGHTS = Weights()
_KEPT_FRAMES = 20  # frames whose residuals are kept
_BANDWIDTH, _LEAST_BANDWIDTH = 0.5, 0.015  # in the pixel's scales, and in spans
_LEAST_DENSITY = 3e-4
_SHARE, _LEAST_THRESHOLD = 0.17, 0.03  # of the objects' median contrast, and in spans
_SIZE_UNIT, _NOISY = 2.2, 2.0  # in thresholds, or in scales if that is more
_STEEPNESS = 8.0  # of the bound on the odds about the threshold
_CHANGED = 3.0  # in scales
_CHROMA_PER_BRIGHTNESS = 0.05
_QUANTILE, _EXPECTED_QUANTILE = 0.25, 0.5  # of a frame's residuals, and in scales


class PixelModel:
    """The law of each pixel's residual, learnt from a sample whose pixels `clear` weighs."""

    def __init__(
        self,
        raw: Array,
        backgrounds: Array,
        clear: Array,
        objects: Array,
        white_noise: float,
        limit: float | None,
    ) -> None:
        self.white_noise, residual = white_noise, denoised(raw, white_noise)
        sizes = distance(residual)
        self.scale = _winsorised_mean(sizes, clear) + np.float32(LEAST_NOISE)
        self.threshold = limit or max(_SHARE * sampled_median(sizes[objects]), _LEAST_THRESHOLD)
        changed, noise = sizes > _CHANGED * self.scale, max(sampled_median(self.scale), white_noise)
        chroma_scale, self._transparency = concurrently(
            raw,
            lambda: _winsorised_mean(by_frames(_chroma, residual, backgrounds), clear),
            lambda: transparency(raw, backgrounds, changed, noise),
        )
        self._chroma_scale = chroma_scale + LEAST_NOISE / 2
        self._bank = thinned(residual, _KEPT_FRAMES).copy()
        weights = thinned(clear, _KEPT_FRAMES).astype(np.float32)
        self._shares = weights / (weights.sum(axis=0) + 1)
        self._own_share = 0.5 / (weights.sum(axis=0) + 1)
        self._precision = 1 / (_BANDWIDTH * self.scale + _LEAST_BANDWIDTH) ** 2

    def log_odds(self, residual: Array, backgrounds: Array, sizes: Array, limits: Array) -> Array:
        """Return the odds for a `denoised` residual r, given |r| and each frame's threshold."""
        change = Change.of(residual, backgrounds)
        # Some frames are noisier throughout.
        noisier = np.maximum(frame_quantiles(sizes / self.scale, _QUANTILE) / _EXPECTED_QUANTILE, 1)
        scale = self.scale * noisier
        chroma_scale = self._chroma_scale * noisier + _CHROMA_PER_BRIGHTNESS * change.brightness
        odds = WEIGHTS.density * self._negative_log_density(residual, sizes)
        odds += WEIGHTS.local_size * _cauchy_loss(local_mean(sizes, 2) / (2 * scale), 4)
        unit = np.maximum(_SIZE_UNIT * limits, _NOISY * scale)
        odds += WEIGHTS.size * _cauchy_loss(sizes / unit, 3)
        odds *= (1 - WEIGHTS.shadow * self._transparency).take(change.classes)
        odds += WEIGHTS.chroma * _cauchy_loss(change.chroma / (2 * chroma_scale), 4) + WEIGHTS.prior
        bound = np.maximum(_STEEPNESS * (sizes / limits - 1), WEIGHTS.prior)
        return np.minimum(odds, bound, out=odds)

    def _negative_log_density(self, residual: Array, sizes: Array) -> Array:
        density = self._own_share / (1 + sizes**2 * self._precision) ** 2
        density += np.float32(_LEAST_DENSITY)
        arrays = residual, self._bank, self._shares, density, self._precision / residual.shape[1]
        _add_density(*(part.reshape(*part.shape[:-2], -1) for part in arrays))
        return np.asarray(-np.log(density))


def _chroma(residual: Array, backgrounds: Array) -> Array:
    return Change.of(residual, backgrounds).chroma


def _cauchy_loss(ratio: Array, most: float) -> Array:
    return np.asarray(np.minimum(np.log(1 + ratio * ratio), most))


def _winsorised_mean(sizes: Array, clear: Array) -> Array:
    """Return the mean size of each pixel and its neighbours while clear, clipped at 3 means."""
    counts = local_mean(clear.sum(axis=0), 1)
    scale = np.float32(sampled_median(sizes) + LEAST_NOISE)
    for _ in range(3):
        sums = local_mean(np.einsum("nhw,nhw->hw", np.minimum(sizes, 3 * scale), clear), 1)
        scale = (sums + sums.sum() / (counts.sum() + 1e-6)) / (counts + 1)
    return np.asarray(scale)


@kernel
def _add_density(points: Array, bank: Array, shares: Array, out: Array, precision: Array) -> None:
    """Add each pixel's kernel density, less its largest term, which may be the point itself."""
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
                density[p] = max(density[p] - largest[p], np.float32(_LEAST_DENSITY))
