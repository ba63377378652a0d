"""The background of a clip, by alternating between its still image and each frame's light."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.motion.lamps import find_lamps
from pasd.motion.lighting import Lighting, exposure
from pasd.motion.nan_statistics import distance, filled, observed_median, typical
from pasd.motion.sample import Units
from pasd.motion.temporal_mode import LEAST_NOISE, commonest, uncovered

_MAX_ROUNDS = 10
_SETTLED = 0.15  # the still image's mean step, as a share of the noise
_SEARCHES = 2  # later rounds only refine, so that near ties cannot flip for ever
_JUDGES = 12  # frames that choose the first guess
_RANK_ENTRIES = 20_000
_UNSTEADY = 0.04  # in spans


@dataclass(frozen=True)
class Background:
    """All that frames have in common. With it, each frame is separated on its own."""

    lighting: Lighting
    units: Units
    limits: tuple[float, float]
    noise: float  # in the caller's units
    rank: int
    rounds: int
    settled: bool
    unsteady: bool

    def behind(self, frames: Array) -> Array:
        backgrounds = np.empty_like(frames)
        for values, background in zip(frames, backgrounds, strict=True):
            frame = self.units.inward(values)
            # A sensor saturates, so the background stays within the values that were seen.
            low = np.fmin.reduce(frame, axis=None, initial=self.limits[0])
            high = np.fmax.reduce(frame, axis=None, initial=self.limits[1])
            relit = self.lighting.background(frame).clip(low, high)
            background[...] = self.units.outward(relit, frames.dtype)
        return backgrounds


def learnt_background(sample: Array, seed: int, watch: Callable[[int], None]) -> Background:
    """From a `sample` of frames, (n, h, w, c). `watch` is called with the count of each round."""
    units = Units.of(sample, seed)
    frames = units.inward(sample)
    still, lamps = find_lamps(frames, _first_guess(frames, seed), seed)
    for rounds in range(1, _MAX_ROUNDS + 1):
        views, lights = _views(frames, still, Lighting(still, seed, lamps))
        noise = typical(distance(views - observed_median(views)))
        centre = filled(commonest(views, noise)) if rounds <= _SEARCHES else still
        clear = uncovered(distance(views - centre), centre, noise)
        median = observed_median(np.where(clear[:, None], views, np.nan))
        before, still = still, np.where(np.isnan(median), centre, median)
        watch(rounds)
        if settled := float(np.abs(still - before).mean()) <= _SETTLED * max(noise, LEAST_NOISE):
            break
    lighting, limits = Lighting(still, seed, lamps), (np.nanmin(frames), np.nanmax(frames))
    rank, unsteady = _rank(lights, noise), _unsteady(views[:: len(views) // 8 + 1] - before)
    return Background(lighting, units, limits, noise * units.span, rank, rounds, settled, unsteady)


def _views(frames: Array, still: Array, lighting: Lighting) -> tuple[Array, Array]:
    """The frames as they would look in the light of `still`, and a part of each background."""
    contrast, stride = float(still.std()), still.size // _RANK_ENTRIES + 1
    views, lights = np.empty_like(frames), []
    for frame, view in zip(frames, views, strict=True):
        background = lighting.background(frame)
        view[...] = still + (frame - background) / exposure(background, contrast)
        lights.append(background.ravel()[::stride].copy())
    return views, np.array(lights)


def _rank(lights: Array, noise: float) -> int:
    """The still image, and each pattern of light that changes it by more than the noise."""
    changes = (lights - lights.mean(axis=0)).astype(float)
    powers = np.linalg.eigvalsh(changes @ changes.T) / changes.size
    return 1 + int(np.sum(powers > max(noise, LEAST_NOISE) ** 2))


def _unsteady(misfits: Array) -> bool:
    """Whether the usual misfit is large and, unlike noise, survives averaging."""
    averaged = ndimage.uniform_filter(np.nan_to_num(misfits), (1, 1, 5, 5))
    misfit = typical(distance(misfits))
    return misfit > _UNSTEADY and typical(distance(averaged)) > misfit / 2


def _first_guess(frames: Array, seed: int) -> Array:
    """The better of two guesses: one withstands changes of light, the other large objects."""
    few = frames[:: len(frames) // _JUDGES + 1]

    def misfit(still: Array) -> float:
        lighting = Lighting(still, seed)
        return float(np.mean([typical(distance(f - lighting.background(f))) for f in few]))

    return min(map(filled, (_median_in_usual_light(frames), commonest(few, 0))), key=misfit)


def _median_in_usual_light(frames: Array) -> Array:
    brightness = observed_median(frames.reshape(len(frames), -1).T)
    usual = typical(brightness)
    alike = np.argsort(np.abs(brightness - usual), kind="stable")[: max(len(frames) // 2 + 1, 3)]
    return observed_median(frames[alike])
