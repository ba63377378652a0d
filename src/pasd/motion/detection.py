"""The mask of one frame, from that frame, its background and statistics of the sample."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.motion.background import Background
from pasd.motion.lighting import exposure
from pasd.motion.morphology import blurred, local_range, majority, regions_with, solid
from pasd.motion.nan_statistics import distance, observed_median, typical
from pasd.motion.temporal_mode import LEAST_NOISE, uncovered

_OUTLINE, _CORE = 3.0, 8.0  # in median deviations of the pixel
_CORE_THRESHOLDS = 2.0
_SHARE = 0.18  # of the objects' usual contrast; halos and reflections are fainter
_LEAST_THRESHOLD = 0.04  # in spans; above the flicker of rounding and compression
_BLUR_PER_NOISE, _MOST_BLUR = 14.0, 1.5  # in pixels
_SPREAD_BLUR = 2.0
_SWAY_REACH = 3  # in pixels
_GUST = 20.0  # in median deviations; no sway explains more, however rough the scenery


class _Evidence(NamedTuple):
    """Distances in spans, as they would be in full light."""

    deviation: Array  # from the background at the pixel
    novelty: Array  # from the range of the background around it


class Detector:
    """Marks what differs from the background by more than `threshold` and than is usual there.

    Frames, backgrounds and `threshold` are all in the caller's units.
    """

    def __init__(self, sample: Array, background: Background, threshold: float | None) -> None:
        self._units = units = background.units
        self._blur = min(_BLUR_PER_NOISE * background.noise / units.span, _MOST_BLUR)
        backgrounds = background.behind(sample)
        scenes = units.inward(backgrounds)
        self._contrast = float(np.quantile([scene.std() for scene in scenes], 0.9))
        evidence = list(map(self._evidence, sample, backgrounds))
        deviations = np.array([each.deviation for each in evidence])

        usual = typical(deviations)
        clear = uncovered(deviations, scenes.mean(axis=0), usual)
        spread = np.nan_to_num(observed_median(np.where(clear, deviations, np.nan)), nan=usual)
        self._spread = np.maximum(spread, blurred(spread, _SPREAD_BLUR)).clip(LEAST_NOISE / 2)
        self._spread[np.isnan(deviations).all(axis=0)] = np.nan  # no background to differ from
        self.threshold = threshold or self._automatic_threshold(evidence) * units.span

    def mask(self, frame: Array, background: Array) -> Array:
        evidence = self._evidence(frame, background)
        mask = solid(self._objects(evidence, self.threshold / self._units.span))
        mask[np.isnan(evidence.deviation)] = False
        return mask

    def _evidence(self, frame: Array, background: Array) -> _Evidence:
        scene = self._units.inward(background)
        residual = blurred(self._units.inward(frame) - scene, self._blur)
        low, high = local_range(scene, _SWAY_REACH)
        beyond = residual - residual.clip(low - scene, high - scene)
        light = exposure(scene, self._contrast)
        return _Evidence(distance(residual) / light, distance(beyond) / light)

    def _objects(self, evidence: _Evidence, threshold: float) -> Array:
        """Regions beyond a low limit that have a core, which neither noise nor sway explains."""
        deviation, novelty = evidence
        # Some frames are noisier throughout.
        spread = self._spread * max(typical(deviation / self._spread), 1.0)
        novelty = np.maximum(novelty, deviation - _GUST * spread)
        outline = deviation / np.maximum(_OUTLINE * spread, threshold)
        core = deviation / np.maximum(_CORE * spread, _CORE_THRESHOLDS * threshold)
        return regions_with(majority(outline), majority(np.minimum(core, novelty / threshold)))

    def _automatic_threshold(self, sample: list[_Evidence]) -> float:
        inside = [each.deviation[self._objects(each, _LEAST_THRESHOLD)] for each in sample]
        return max(_SHARE * typical(np.concatenate(inside)), _LEAST_THRESHOLD)
