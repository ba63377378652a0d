"""Fit one stretch of a clip, and compute its background and its objects' odds slab by slab."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.blas import single_threaded_blas
from pasd.blocks.slabs import Slab, Slabs
from pasd.blocks.threads import shared_among
from pasd.motion.diagnostics import camera_warnings, scene_warnings
from pasd.motion.pictures import concurrently, nearest_filled, observed_median, observed_residual
from pasd.motion.sample import within
from pasd.motion.scaling import Units, binned, binning, enlarged
from pasd.motion.scene import Detector, fit_scene
from pasd.motion.shake import Stabiliser, shifted, stabilised
from pasd.motion.subspace import Subspace
from pasd.motion.support import quantised
from pasd.robust.sampling import thinned

_REFERENCES = 12  # frames, on whose median the others are laid
_DETAILED = 10  # frames, each of which is held at its full size


class Aligned(NamedTuple):
    """Binned, normalised and stabilised frames, their backgrounds, and the shifts undone."""

    pictures: Array
    backgrounds: Array
    shifts: Array


@dataclass(frozen=True)
class Background:
    """The model of the background. `detail` is what binning lost of it, in the caller's units."""

    subspace: Subspace
    stabiliser: Stabiliser
    units: Units
    limits: tuple[float, float]
    detail: Array | None = None

    def align(self, frames: Array) -> Aligned:
        pictures = self.units.normalised(binned(frames))
        shifts = self.stabiliser.shifts(pictures)
        pictures = stabilised(pictures, shifts)
        # A sensor saturates, so the background stays within the values that were seen.
        axes = (1, 2, 3)
        low = np.fmin.reduce(pictures, axes, keepdims=True, initial=self.limits[0])
        high = np.fmax.reduce(pictures, axes, keepdims=True, initial=self.limits[1])
        backgrounds = self.subspace.backgrounds(pictures)
        np.minimum(np.maximum(backgrounds, low, out=backgrounds), high, out=backgrounds)
        return Aligned(pictures, backgrounds, shifts * binning(frames.shape))

    def render(self, aligned: Aligned, like: Array) -> Array:
        """Return the backgrounds in the size, units and position of the caller's frames."""
        whole = enlarged(self.units.denormalised(aligned.backgrounds, like.dtype), like.shape)
        if self.detail is not None:
            whole += self.detail
        return shifted(whole, aligned.shifts)


class Stretch(NamedTuple):
    """The fit of a stretch, with its `threshold` in the caller's units."""

    background: Background
    detector: Detector
    threshold: float
    rank: int
    warnings: list[str]


def fit_stretch(
    slabs: Slabs,
    start: int,
    times: Array,
    sample: Array,
    context: Sequence[Array],
    threshold: float | None,
    seed: int,
    n_threads: int,
    progress: Callable[[float], None],
) -> Stretch:
    """Fit a stretch to its `sample`: the binned frames at these `times`, counted from `start`."""
    units = Units.of(sample, seed)
    frames, limit = units.normalised(sample), threshold and threshold / units.span
    context = list(map(units.normalised, context))
    with single_threaded_blas(), shared_among(n_threads):
        messages, (stabiliser, frames) = concurrently(
            frames,
            lambda: list(camera_warnings(frames, times + start)),
            partial(_stabilised, frames),
        )
        scene = fit_scene(frames, context, limit, seed, progress)
    limits = np.nanmin(frames), np.nanmax(frames)
    background = Background(scene.subspace, stabiliser, units, limits)
    if binning(slabs.shape) > 1:
        few = _covering_frames(scene.clear)
        sums, counts = slabs.sum(_detail_sums, background, times[few], scene.clear[few])
        background = replace(background, detail=sums / np.maximum(counts, 1))
    threshold = threshold or scene.detector.pixels.threshold * units.span
    messages = messages or list(scene_warnings(frames, scene, bool(context)))
    return Stretch(background, scene.detector, threshold, scene.rank, messages)


def _stabilised(frames: Array) -> tuple[Stabiliser, Array]:
    stabiliser = Stabiliser(nearest_filled(observed_median(thinned(frames, _REFERENCES))))
    return stabiliser, stabilised(frames, stabiliser.shifts(frames))


def _covering_frames(clear: Array) -> list[int]:
    """Choose greedily a few frames in which every pixel is clear, several times if it can be."""
    chosen: list[int] = []
    for _ in range(min(_DETAILED, len(clear))):
        gains = np.sum(clear / np.float32(1 + clear[chosen].sum(axis=0)) ** 4, axis=(1, 2))
        gains[chosen] = -1
        chosen.append(int(gains.argmax()))
    return chosen


def _detail_sums(slab: Slab, background: Background, times: Array, clear: Array) -> tuple[Any, Any]:
    """Return the sum and count of the full-size residuals, over the sample's clear pixels."""
    sums: Any = 0
    counts: Any = 0
    for place in np.flatnonzero(within(slab, times)):
        frame = slab["data"][times[place] - slab.rows.start, None]
        aligned = background.align(frame)
        residual = shifted(frame - background.render(aligned, frame), -aligned.shifts)[0]
        used = enlarged(clear[place, None].astype(np.float32), frame.shape)[0, ..., None] > 0.99
        used = used & ~np.isnan(residual)
        sums, counts = sums + np.where(used, residual, 0), counts + used.astype(np.uint8)
    return sums, counts


def separate(slab: Slab, background: Background, detector: Detector) -> tuple[Array, Array]:
    """Return the slab's backgrounds and its quantised log odds."""
    aligned = background.align(slab["data"])
    odds = _odds(slab["data"], aligned, detector)
    return background.render(aligned, slab["data"]), odds


def backgrounds_alone(slab: Slab, background: Background) -> list[Array]:
    return [background.render(background.align(slab["data"]), slab["data"])]


def odds_alone(slab: Slab, background: Background, detector: Detector) -> list[Array]:
    """Return the odds, repeated for each channel since what is collected has the data's shape."""
    odds = _odds(slab["data"], background.align(slab["data"]), detector)
    return [np.broadcast_to(odds[..., None], slab["data"].shape)]


def _odds(data: Array, aligned: Aligned, detector: Detector) -> Array:
    """Return the quantised log odds, at the size of the data."""
    residual = observed_residual(aligned.pictures, aligned.backgrounds)[0]
    residual *= detector.known
    odds = enlarged(detector.odds(residual, aligned.backgrounds), data.shape)
    odds = shifted(odds, aligned.shifts)
    missing = np.isnan(data)
    return quantised(odds, np.asarray(not missing.any() or ~missing.all(axis=3)))
