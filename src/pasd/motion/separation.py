"""One stretch of a clip, from its slabs to its background and the odds of its objects."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.blas import single_threaded_blas
from pasd.blocks.slabs import Slab, Slabs
from pasd.blocks.threads import shared_among
from pasd.motion.doubts import camera_doubts, scene_doubts
from pasd.motion.pictures import at_once, filled, misfit, observed_median
from pasd.motion.sample import within
from pasd.motion.scene import Detector, learnt_scene
from pasd.motion.shake import Steadying, shifted, steadied
from pasd.motion.subspace import Subspace
from pasd.motion.support import stored
from pasd.motion.view import Units, binned, binning, enlarged

_REFERENCES = 12  # frames, on whose median the others are laid
_DETAILED = 10  # frames, each of which is held at its full size


class View(NamedTuple):
    """Frames as the model sees them, their backgrounds, and the shifts that were undone."""

    pictures: Array
    backgrounds: Array
    shifts: Array


@dataclass(frozen=True)
class Background:
    """`detail` is what binning lost of the still image, in the caller's units."""

    subspace: Subspace
    steadying: Steadying
    units: Units
    limits: tuple[float, float]
    detail: Array | None = None

    def view(self, frames: Array) -> View:
        pictures = self.units.inward(binned(frames))
        shifts = self.steadying.shifts(pictures)
        pictures = steadied(pictures, shifts)
        # A sensor saturates, so the background stays within the values that were seen.
        axes = (1, 2, 3)
        low = np.fmin.reduce(pictures, axes, keepdims=True, initial=self.limits[0])
        high = np.fmax.reduce(pictures, axes, keepdims=True, initial=self.limits[1])
        backgrounds = self.subspace.backgrounds(pictures)
        np.minimum(np.maximum(backgrounds, low, out=backgrounds), high, out=backgrounds)
        return View(pictures, backgrounds, shifts * binning(frames.shape))

    def outward(self, view: View, like: Array) -> Array:
        whole = enlarged(self.units.outward(view.backgrounds, like.dtype), like.shape)
        if self.detail is not None:
            whole += self.detail
        return shifted(whole, view.shifts)


class Stretch(NamedTuple):
    """`threshold` is in the caller's units."""

    background: Background
    detector: Detector
    threshold: float
    rank: int
    doubts: list[str]


def learnt_stretch(
    slabs: Slabs,
    start: int,
    times: Array,
    sample: Array,
    elsewhere: Sequence[Array],
    threshold: float | None,
    seed: int,
    n_threads: int,
    watch: Callable[[float], None],
) -> Stretch:
    """The `sample` holds the binned frames at these `times`, counted from frame `start`."""
    units = Units.of(sample, seed)
    frames, limit = units.inward(sample), threshold and threshold / units.span
    elsewhere = list(map(units.inward, elsewhere))
    with single_threaded_blas(), shared_among(n_threads):
        messages, (steadying, frames) = at_once(
            frames, lambda: list(camera_doubts(frames, times + start)), partial(_steadied, frames)
        )
        scene = learnt_scene(frames, elsewhere, limit, seed, watch)
    limits = np.nanmin(frames), np.nanmax(frames)
    background = Background(scene.subspace, steadying, units, limits)
    if binning(slabs.shape) > 1:
        few = _revealing(scene.clear)
        sums, counts = slabs.sum(_detail, background, times[few], scene.clear[few])
        background = replace(background, detail=sums / np.maximum(counts, 1))
    threshold = threshold or scene.detector.evidence.threshold * units.span
    messages = messages or list(scene_doubts(frames, scene, bool(elsewhere)))
    return Stretch(background, scene.detector, threshold, scene.rank, messages)


def _steadied(frames: Array) -> tuple[Steadying, Array]:
    steadying = Steadying(filled(observed_median(frames[:: len(frames) // _REFERENCES + 1])))
    return steadying, steadied(frames, steadying.shifts(frames))


def _revealing(clear: Array) -> list[int]:
    """A few frames that together show every part of the scene, several times if they can."""
    chosen: list[int] = []
    for _ in range(min(_DETAILED, len(clear))):
        gains = np.sum(clear / np.float32(1 + clear[chosen].sum(axis=0)) ** 4, axis=(1, 2))
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    return chosen


def _detail(slab: Slab, background: Background, times: Array, clear: Array) -> tuple[Any, Any]:
    """The sum and the count of what the enlarged backgrounds miss, in the sample's clear pixels."""
    sums: Any = 0
    counts: Any = 0
    for place in np.flatnonzero(within(slab, times)):
        frame = slab["data"][times[place] - slab.rows.start, None]
        view = background.view(frame)
        residual = shifted(frame - background.outward(view, frame), -view.shifts)[0]
        used = enlarged(clear[place, None].astype(np.float32), frame.shape)[0, ..., None] > 0.99
        used = used & ~np.isnan(residual)
        sums, counts = sums + np.where(used, residual, 0), counts + used.astype(np.uint8)
    return sums, counts


def separate(slab: Slab, background: Background, detector: Detector) -> tuple[Array, Array]:
    view = background.view(slab["data"])
    odds = _odds(slab["data"], view, detector)
    return background.outward(view, slab["data"]), odds


def backgrounds_alone(slab: Slab, background: Background) -> list[Array]:
    return [background.outward(background.view(slab["data"]), slab["data"])]


def odds_alone(slab: Slab, background: Background, detector: Detector) -> list[Array]:
    """Repeated for each channel, since what is collected has the data's shape."""
    odds = _odds(slab["data"], background.view(slab["data"]), detector)
    return [np.broadcast_to(odds[..., None], slab["data"].shape)]


def _odds(data: Array, view: View, detector: Detector) -> Array:
    """Stored, at the size of the data."""
    residual = misfit(view.pictures, view.backgrounds)[0]
    residual *= detector.known
    odds = shifted(enlarged(detector.odds(residual, view.backgrounds), data.shape), view.shifts)
    missing = np.isnan(data)
    return stored(odds, np.asarray(not missing.any() or ~missing.all(axis=3)))
