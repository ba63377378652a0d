"""The empty scene: what each pixel shows when nothing is in front of it.

A median fails where objects cover a pixel half of the time. Passing objects disagree with one
another, while views of the scene agree, so the mode over time outlasts it. An object that rests
agrees with itself too. But it has an outline, and the scene behind it has none there.
"""

from collections.abc import Sequence
from typing import Any

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.linalg.sharing import in_parts
from pasd.motion.pictures import (
    by_frames,
    calmed,
    dilated,
    distance,
    edges,
    filled,
    local_mean,
    misfit,
    observed_median,
    typical,
)
from pasd.motion.subspace import Subspace

LEAST_NOISE = 0.005  # in spans
_CANDIDATES, _PATCH = 16, 3
_AGREEMENT = 0.08  # in spans; any stricter, and an object at rest would outvote rough water
_FLAT, _DIMMEST = 0.02, 5.0  # a picture with little contrast says little about its exposure
_DISTINCT = 0.08  # in spans: a view that differs by less is of the same state
_FAINTER = 0.6  # along its rim, the scene has at most this share of the edges of a ghost
_LEAST_OUTLINE = 3.0  # pixels times spans
_SWEEPS = 3
_IN_PLANE = np.pad(ndimage.generate_binary_structure(2, 1)[None], ((1, 1), (0, 0), (0, 0)))


def empty_scene(frames: Array, elsewhere: Sequence[Array], grain: float, seed: int) -> Array:
    """The still image.

    `elsewhere` holds frames from before and from after the sample, if the clip has both. An object
    that rests throughout the sample is known by their agreeing on what lies behind it.
    """
    usual = Subspace(filled(observed_median(frames[:: len(frames) // _CANDIDATES + 1])), None, seed)
    views, seen = _views(frames, usual)
    noise = max(typical(distance(views[::3], usual.still)[seen[::3]]), LEAST_NOISE)
    still = _mean_near(_commonest(views, seen, max(noise, _AGREEMENT)), views, seen, noise)
    clean = _without_ghosts(still, views, grain)
    if clean is not still:
        still = _mean_near(clean, views, seen, noise)
    if elsewhere:
        exposed = Subspace(still, None, seed)
        before, after = (
            _without_ghosts(still, _views(part, exposed)[0], grain) for part in elsewhere
        )
        agreed = (before != still) & (after != still) & (distance(before, after) < _DISTINCT)
        still = np.where(local_mean(agreed.any(0), 1) > 0.5, (before + after) / 2, still)
    return still


def exposure(backgrounds: Array, still: Array) -> Array:
    """How strongly each background is lit, against the still image; shaped to broadcast."""
    every = np.s_[..., :: still.shape[1] // 32 + 1, :: still.shape[2] // 32 + 1]
    own, usual = (part[every].clip(-1, 2).std((-2, -1)).mean(-1) for part in (backgrounds, still))
    return np.asarray((own + _FLAT) / (usual + _FLAT)).clip(1 / _DIMMEST, _DIMMEST)[:, None, None]


def _views(frames: Array, exposed: Subspace) -> tuple[Array, Array]:
    """The frames as they would look in the light of the still image, and where they are seen."""
    relit = by_frames(exposed.backgrounds, frames)
    views, seen = misfit(frames, relit)
    views /= exposure(relit, exposed.still)[:, None]
    return np.add(views, exposed.still, out=views), seen


def _commonest(views: Array, seen: Array, reach: float) -> Array:
    """For each pixel, the view with which most others agree around that pixel."""
    n, channels = views.shape[:2]
    candidates = np.unique(np.linspace(0, n - 1, _CANDIDATES).round().astype(int))
    votes = np.zeros((len(candidates), *views.shape[2:]), np.float32)
    flat = views.reshape(n, channels, -1), seen.reshape(n, -1).astype(np.float32)
    precision, lines = np.float32(1 / (channels * reach**2)), votes.reshape(len(votes), -1)
    work = len(candidates) * views.size
    in_parts(lambda k: _vote(*flat, candidates[k], precision, lines[k]), len(candidates), work)
    best = candidates[((local_mean(votes, _PATCH) + 1) * seen[candidates]).argmax(axis=0)]
    return np.asarray(np.take_along_axis(views, best[None, None], 0)[0])


@kernel
def _vote(views: Array, seen: Array, candidates: Array, precision: Any, votes: Array) -> None:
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


def _apart(views: Array, still: Array) -> Array:
    return by_frames(lambda some: local_mean(distance(some, still), 1), views)


def _mean_near(still: Array, views: Array, seen: Array, noise: float) -> Array:
    """Two steps of mean shift."""
    for _ in range(2):
        apart = _apart(views, still) / np.float32(2 * noise)
        weights = seen / (1 + apart * apart) ** 2
        total = weights.sum(axis=0) + 1e-30
        still = np.where(total > 1e-20, np.einsum("nhw,nchw->chw", weights, views) / total, still)
    return still


def _without_ghosts(still: Array, views: Array, grain: float) -> Array:
    """Each region in which a view differs is taken from it, if the outline is the still image's."""
    calm = calmed(views, grain)
    theirs = by_frames(edges, calm)
    for _ in range(_SWEEPS):
        scene = calmed(still, grain)
        apart = _apart(calm, scene) > _DISTINCT
        regions, count = ndimage.label(apart, _IN_PLANE)
        rim = np.flatnonzero(apart & dilated(~apart, 2))
        labels, (frames, pixels) = regions.take(rim), np.divmod(rim, apart[0].size)
        own = np.bincount(labels, edges(scene).take(pixels), count + 1)
        other = np.bincount(labels, theirs.take(rim), count + 1)
        gains = np.where(other < _FAINTER * own, own - other, 0).astype(np.float32)
        if gains.max() < _LEAST_OUTLINE:
            break
        offers, taken = np.flatnonzero(gains >= _LEAST_OUTLINE), np.zeros(still.shape[1:], bool)
        times = np.zeros(count + 1, int)
        times[labels] = frames
        for region in offers[np.argsort(-gains[offers], kind="stable")]:
            inside = regions[times[region]] == region
            if not (inside & taken).any():
                taken |= (inside := dilated(inside))
                still = np.where(inside, views[times[region]], still)
    return still
