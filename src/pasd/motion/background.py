"""The background of a clip, by alternating between its still image and each frame's light."""

from functools import partial

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.motion.lamps import find_lamps
from pasd.motion.lighting import Lighting, exposure
from pasd.motion.nan_statistics import distance, filled, observed_median, typical
from pasd.motion.sample import Units
from pasd.motion.temporal_mode import LEAST_NOISE, commonest, uncovered
from pasd.solvers.loop import Fit, Step

_SETTLED = 0.15  # the still image's mean step, as a share of the noise
_SEARCHES = 2  # later rounds only refine, so that near ties cannot flip for ever
_JUDGES = 12  # frames that choose the first guess
_RANK_ENTRIES = 20_000
_UNSTEADY = 0.04  # in spans


class Background:
    """Learns from a `sample` of frames, (n, h, w, c). Its fit splits slabs cut along time."""

    def __init__(self, sample: Array, units: Units, seed: int) -> None:
        self._units, self._seed = units, seed
        self._frames = units.inward(sample)
        self._still, self._lamps = find_lamps(self._frames, _first_guess(self._frames, seed), seed)
        self._rounds = 0

    def step(self) -> Step:
        views = self._views()
        self._noise = typical(distance(views - observed_median(views)))
        centre = self._still
        if self._rounds < _SEARCHES:
            centre = filled(commonest(views, self._noise))
        clear = uncovered(distance(views - centre), centre, self._noise)
        still = observed_median(np.where(clear[:, None], views, np.nan))
        still = np.where(np.isnan(still), centre, still)

        change = float(np.abs(still - self._still).mean())
        self._still = still
        self._rounds += 1
        done = change <= _SETTLED * max(self._noise, LEAST_NOISE)
        return Step(self._noise, change, {0: self._rank}, done)

    def finish(self) -> Fit:
        limits = np.nanmin(self._frames), np.nanmax(self._frames)
        split = partial(_split, self._lighting(), self._units, limits)
        doubts = (
            "most of the picture never holds still, so the mask is unreliable; "
            "if the camera moves, stabilise the clip, and if it has cuts, pass one shot at a time",
        )
        accuracy = self._noise * self._units.span
        return Fit(split, {0: self._rank}, accuracy, doubts=doubts if self._unsteady() else ())

    def _lighting(self) -> Lighting:
        return Lighting(self._still, self._seed, self._lamps)

    def _views(self) -> Array:
        """The sampled frames as they would look in the light of the still image."""
        lighting, contrast = self._lighting(), float(self._still.std())
        views = np.empty_like(self._frames)
        stride = self._still.size // _RANK_ENTRIES + 1
        lights = []
        for frame, view in zip(self._frames, views, strict=True):
            background = lighting.background(frame)
            view[...] = self._still + (frame - background) / exposure(background, contrast)
            lights.append(background.ravel()[::stride].copy())
        self._lights = np.array(lights)
        self._misfits = views[:: len(views) // 8 + 1] - self._still
        return views

    @property
    def _rank(self) -> int:
        """The still image, and each pattern of light that changes it by more than the noise."""
        changes = (self._lights - self._lights.mean(axis=0)).astype(float)
        powers = np.linalg.eigvalsh(changes @ changes.T) / changes.size
        return 1 + int(np.sum(powers > max(self._noise, LEAST_NOISE) ** 2))

    def _unsteady(self) -> bool:
        """Whether the usual misfit is large and, unlike noise, survives averaging."""
        averaged = ndimage.uniform_filter(np.nan_to_num(self._misfits), (1, 1, 5, 5))
        misfit = typical(distance(self._misfits))
        return misfit > _UNSTEADY and typical(distance(averaged)) > misfit / 2


def _split(
    lighting: Lighting, units: Units, limits: tuple[float, float], slab: Slab
) -> tuple[Array, Array]:
    data = slab["data"]
    backgrounds = np.empty_like(data)
    for values, background in zip(data, backgrounds, strict=True):
        frame = units.inward(values)
        # A sensor saturates, so the background stays within the values that were seen.
        low = np.fmin.reduce(frame, axis=None, initial=limits[0])
        high = np.fmax.reduce(frame, axis=None, initial=limits[1])
        background[...] = units.outward(lighting.background(frame).clip(low, high), data.dtype)
    return backgrounds, data - backgrounds


def _first_guess(frames: Array, seed: int) -> Array:
    """The better of two guesses: one withstands changes of light, the other large objects."""
    few = frames[:: len(frames) // _JUDGES + 1]

    def misfit(still: Array) -> float:
        lighting = Lighting(still, seed)
        return float(np.mean([typical(distance(f - lighting.background(f))) for f in few]))

    return min(map(filled, (_median_in_usual_light(frames), commonest(few, 0))), key=misfit)


def _median_in_usual_light(frames: Array) -> Array:
    brightness = observed_median(frames.reshape(len(frames), -1).T)
    usual = np.nanquantile(brightness, 0.5, method="higher")
    alike = np.argsort(np.abs(brightness - usual), kind="stable")[: max(len(frames) // 2 + 1, 3)]
    return observed_median(frames[alike])
