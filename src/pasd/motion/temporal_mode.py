"""What a pixel shows when nothing is in front of it, and how much that varies.

A median fails where objects cover a pixel half of the time. Passing objects disagree with one
another, however, while views of the background agree, so the mode over time outlasts it.
"""

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.motion.morphology import local_range
from pasd.motion.nan_statistics import distance, observed_median

_CANDIDATES = 12
_PATCH = 5
_AGREEMENT = 1.0  # a vote is halved at this many times the noise
LEAST_NOISE = 0.005  # in spans
_REACH = 3.0  # the background extends to this many times its median deviation
_WIDENINGS = 3
_SWAY = 0.5  # of the range of values around a pixel


def commonest(views: Array, noise: float) -> Array:
    """For each pixel of (n, c, h, w), the view with which most others agree around that pixel."""
    tolerance = _AGREEMENT * max(noise, LEAST_NOISE)
    best = observed_median(views)
    most = _support(best, views, tolerance)
    for candidate in views[:: -(-len(views) // _CANDIDATES)]:
        support = _support(candidate, views, tolerance) - 1  # less its vote for itself
        best = np.where((support > most) & ~np.isnan(candidate), candidate, best)
        most = np.maximum(support, most)
    return best


def uncovered(deviations: Array, still: Array, noise: float) -> Array:
    """Which `deviations` from `still`, (n, h, w), are those of the background itself.

    The limit starts at the noise and widens while deviations crowd against it, as those of water
    do. What a pixel's neighbours show is always within it, since leaves sway.
    """
    low, high = local_range(still, 1)
    sway = _SWAY * distance(high - low)
    spread = np.full_like(sway, max(noise, LEAST_NOISE))
    pooled = ndimage.uniform_filter(np.nan_to_num(deviations), (1, 3, 3))
    for _ in range(_WIDENINGS):
        usual = observed_median(np.where(pooled < _REACH * spread + sway, deviations, np.nan))
        spread = np.fmax(spread, usual)
    clear: Array = pooled < _REACH * spread + sway
    return clear


def _support(candidate: Array, views: Array, tolerance: float) -> Array:
    votes = np.zeros(views.shape[2:], np.float32)
    for view in views:
        votes += np.fmax(1 / (1 + (distance(view - candidate) / tolerance) ** 2), 0)
    pooled: Array = ndimage.uniform_filter(votes, _PATCH)
    return pooled
