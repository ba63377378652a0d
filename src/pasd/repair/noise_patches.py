"""Patches and fibres of pure noise, which pass for good entries of a large variance."""

import numpy as np

from pasd._types import Array
from pasd.repair.windows import box_count, box_sum

_FAR, NEAR = 0.1, 0.03  # from a prediction, as shares of the range
_IN_NOISE, _IN_DETAIL = 0.75, 0.3  # the shares of entries that are so far from their predictions
_LOG_RATIO_THRESHOLD = 7.0  # nats
_RADIUS, _GROWTH = 2, 4


def noise_patches(residual: Array, known: Array, resolution: Array) -> tuple[Array, Array]:
    """Mark the windows and fibres in which as many residuals are large as if all were damaged.

    Each is a binomial likelihood-ratio test, against the sharpest real detail with the scattered
    damage of the rest. A patch then extends as far as it is the likelier of it and that rest.
    Its edge is only known to within an entry or so, so the rims of the patches are returned too.
    """
    least = np.maximum(2 * resolution, _FAR)
    far = np.abs(residual) > least
    count = np.count_nonzero(known)
    base_rate = (np.count_nonzero(far & known) + 1) / (count + 2)
    # An entry whose neighbours are missing or damaged is often far off even if it is good.
    weights = (
        known if known.all() else known * box_sum(known.astype("f4"), 1) / box_count(far.shape, 1)
    )
    extra_rate = base_rate / 2 + 1 - weights.sum() / count
    sharp = base_rate + (_IN_DETAIL + extra_rate) * (1 - base_rate)
    if sharp >= _IN_NOISE:
        return np.zeros_like(far), np.zeros_like(far)

    def log_ratios(far: Array, share: float) -> Array:
        ratios = np.log([_IN_NOISE / share, (1 - _IN_NOISE) / (1 - share)], dtype=np.float32)
        return np.asarray(np.where(far, ratios[0], ratios[1]) * weights)

    ratios = log_ratios(far, sharp)
    found = box_sum(ratios, _RADIUS) > _LOG_RATIO_THRESHOLD
    if found.any():
        likelier = box_sum(log_ratios(far, (base_rate + sharp) / 2), _RADIUS) > 0
        for _ in range(_GROWTH):
            found |= likelier & _dilated(found, 3)
    rims = _dilated(found, 1) if found.any() else found.copy()
    for axis in range(far.ndim):
        if (fibres := ratios.sum(axis, keepdims=True) > _LOG_RATIO_THRESHOLD).any():
            # A vessel or a busy station is also hard to predict, but its residuals are smooth.
            jumps = np.abs(residual - np.roll(residual, 1, axis)) > least
            found |= fibres & (log_ratios(jumps, sharp).sum(axis, keepdims=True) > 0)
    return found, rims & ~found


def _dilated(marked: Array, radius: int) -> Array:
    return box_sum(marked.astype(np.float32), radius) > 0
