"""The empty scene: what each pixel shows when nothing is in front of it.

A median fails where objects cover a pixel half of the time. Passing objects disagree with one
another, while views of the scene agree, so the mode over time outlasts it. An object that rests
agrees with itself too, and leaves a ghost. But it has an outline, which the scene behind it lacks.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.sharing import in_parts
from pasd.motion.pictures import (
    by_frames,
    denoised,
    dilated,
    distance,
    edges,
    labelled,
    local_mean,
    nearest_filled,
    observed_median,
    observed_residual,
    sampled_median,
)
from pasd.motion.subspace import Subspace
from pasd.robust.sampling import thinned

LEAST_NOISE = 0.005  # in spans
_CANDIDATES, _PATCH = 16, 3
_AGREEMENT = 0.08  # in spans; any stricter, and an object at rest would outvote rough water
_FLAT, _DIMMEST = 0.02, 5.0  # a picture with little contrast says little about its exposure
_DISTINCT = 0.08  # in spans: a view that differs by less is of the same state
_FAINTER = 0.6  # along its rim, the scene has at most this share of the edges of a ghost
_LEAST_OUTLINE = 3.0  # pixels times spans
_SWEEPS = 3


def empty_scene(frames: Array, context: Sequence[Array], white_noise: float, seed: int) -> Array:
    """Estimate the still image from a sample of `frames`.

    `context` holds frames from before and from after the sample, if the clip has both. An object
    that rests throughout the sample is known by their agreeing on what lies behind it.
    """
    median = Subspace(nearest_filled(observed_median(thinned(frames, _CANDIDATES))), None, seed)
    views, seen = _relit(frames, median)
    noise = max(sampled_median(distance(views[::3], median.still)[seen[::3]]), LEAST_NOISE)
    still = _mean_shift(_temporal_mode(views, seen, max(noise, _AGREEMENT)), views, seen, noise)
    clean = _without_ghosts(still, views, white_noise)
    if clean is not still:
        still = _mean_shift(clean, views, seen, noise)
    if context:
        exposure_model = Subspace(still, None, seed)
        before, after = (
            _without_ghosts(still, _relit(part, exposure_model)[0], white_noise) for part in context
        )
        agreed = (before != still) & (after != still) & (distance(before, after) < _DISTINCT)
        still = np.where(local_mean(agreed.any(0), 1) > 0.5, (before + after) / 2, still)
    return still


def exposure(backgrounds: Array, still: Array) -> Array:
    """Return each background's contrast over that of the still image, shaped to broadcast."""
    every = np.s_[..., :: still.shape[1] // 32 + 1, :: still.shape[2] // 32 + 1]
    own, base = (part[every].clip(-1, 2).std((-2, -1)).mean(-1) for part in (backgrounds, still))
    return np.asarray((own + _FLAT) / (base + _FLAT)).clip(1 / _DIMMEST, _DIMMEST)[:, None, None]


def _relit(frames: Array, exposure_model: Subspace) -> tuple[Array, Array]:
    """Return the frames in the light of the still image, as views, and their observed pixels."""
    relit = by_frames(exposure_model.backgrounds, frames)
    views, seen = observed_residual(frames, relit)
    views /= exposure(relit, exposure_model.still)[:, None]
    return np.add(views, exposure_model.still, out=views), seen


def _temporal_mode(views: Array, seen: Array, bandwidth: float) -> Array:
    """Return at each pixel the view with which most others agree around that pixel."""
    n, channels = views.shape[:2]
    candidates = np.unique(np.linspace(0, n - 1, _CANDIDATES).round().astype(int))
    votes = np.zeros((len(candidates), *views.shape[2:]), np.float32)
    flat = views.reshape(n, channels, -1), seen.reshape(n, -1).astype(np.float32)
    precision, lines = np.float32(1 / (channels * bandwidth**2)), votes.reshape(len(votes), -1)
    work = len(candidates) * views.size
    in_parts(lambda k: _vote(*flat, candidates[k], precision, lines[k]), len(candidates), work)
    best = candidates[((local_mean(votes, _PATCH) + 1) * seen[candidates]).argmax(axis=0)]
    return np.asarray(np.take_along_axis(views, best[None, None], 0)[0])


@kernel
def _vote(views: Array, seen: Array, candidates: Array, precision: Any, votes: Array) -> None:
    """Add up each candidate's Cauchy kernel density among the other views, at each pixel."""
    squares, one = np.empty(views.shape[2], np.float32), np.float32(1)
    for k in range(len(candidates)):
        own, total = views[candidates[k]], votes[k]
        for j in range(len(views)):
            if j != candidates[k]:
                squares[:] = 0
                for channel in range(len(own)):
                    a, b = own[channel], views[j, channel]
                    for p in range(len(a)):
                        squares[p] += (a[p] - b[p]) * (a[p] - b[p])
                weights = seen[j]
                for p in range(len(total)):
                    total[p] += weights[p] / (one + precision * squares[p])


def _local_distances(views: Array, still: Array) -> Array:
    return by_frames(lambda some: local_mean(distance(some, still), 1), views)


def _mean_shift(still: Array, views: Array, seen: Array, noise: float) -> Array:
    """Move the still image towards the nearest mode of the views, by two steps of mean shift."""
    for _ in range(2):
        apart = _local_distances(views, still) / np.float32(2 * noise)
        weights = seen / (1 + apart * apart) ** 2
        total = weights.sum(axis=0) + 1e-30
        still = np.where(total > 1e-20, np.einsum("nhw,nchw->chw", weights, views) / total, still)
    return still


def _without_ghosts(still: Array, views: Array, white_noise: float) -> Array:
    """Take from a view each region where it differs, if only the still image has the outline."""
    smooth = denoised(views, white_noise)
    theirs = by_frames(edges, smooth)
    for _ in range(_SWEEPS):
        scene = denoised(still, white_noise)
        apart = _local_distances(smooth, scene) > _DISTINCT
        regions, count = labelled(apart)
        rim = np.flatnonzero(apart & dilated(~apart, 2))
        labels, (frames, pixels) = regions.take(rim), np.divmod(rim, apart[0].size)
        own = np.bincount(labels, edges(scene).take(pixels), count + 1)
        other = np.bincount(labels, theirs.take(rim), count + 1)
        gains = np.where(other < _FAINTER * own, own - other, 0).astype(np.float32)
        if gains.max() < _LEAST_OUTLINE:
            break
        ghosts, taken = np.flatnonzero(gains >= _LEAST_OUTLINE), np.zeros(still.shape[1:], bool)
        times = np.zeros(count + 1, int)
        times[labels] = frames
        for region in ghosts[np.argsort(-gains[ghosts], kind="stable")]:
            inside = regions[times[region]] == region
            if not (inside & taken).any():
                taken |= (inside := dilated(inside))
                still = np.where(inside, views[times[region]], still)
    return still
