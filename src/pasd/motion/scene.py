"""The model of one stretch of a clip: a low-rank background, and a coherent support of objects.

As in DECOLOR (Zhou, Yang and Yu 2013) the two alternate. The background is fitted to the pixels
outside the support, and the support is found from the residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.motion.evidence import Evidence
from pasd.motion.pictures import (
    by_frames,
    calmed,
    dilated,
    distance,
    edges,
    frame_quantiles,
    grain_of,
    local_mean,
    misfit,
    typical,
)
from pasd.motion.still import LEAST_NOISE, empty_scene, exposure
from pasd.motion.subspace import GLARE, Fit, Subspace
from pasd.motion.support import coherent_in_space, solid

ROUNDS = 3
_FIRST_LIMIT = 7.0  # in the lower quartile of a frame's residuals
# Somewhere an object exceeds so many thresholds, and what a sway of about two pixels would change.
_CORE, _SWAY = 2.0, 0.8
_RANK_ENTRIES = 20_000


@dataclass(frozen=True)
class Detector:
    """With it, each frame is judged on its own."""

    evidence: Evidence
    still: Array
    known: Array  # the pixels of which the sample shows anything
    sway: Array  # the residual that a small sway of the still image explains

    def odds(self, residual: Array, backgrounds: Array) -> Array:
        residual = calmed(residual, self.evidence.grain)
        sizes = distance(residual)
        limits = self.evidence.threshold * exposure(backgrounds, self.still)
        odds = self.evidence.log_odds(residual, backgrounds, sizes, limits)
        odds = coherent_in_space(odds, residual, self.evidence.spread)
        return solid(odds, sizes > np.maximum(_CORE * limits, self.sway))


class Scene(NamedTuple):
    """`clear` marks the pixels of the sample that show the background."""

    subspace: Subspace
    detector: Detector
    clear: Array
    rank: int


def learnt_scene(
    frames: Array,
    elsewhere: Sequence[Array],
    threshold: float | None,
    seed: int,
    watch: Callable[[float], None],
) -> Scene:
    """From a sample of `frames`, (n, c, h, w) in spans. `watch` is told the share that is done."""
    grain = grain_of(frames)
    exposed = Subspace(empty_scene(frames, elsewhere, grain, seed), None, seed)
    changes, seen = misfit(frames, by_frames(exposed.backgrounds, frames))
    apart = local_mean(distance(calmed(changes, grain)), 1)
    least = 0.7 * max(typical(apart), LEAST_NOISE)
    apart /= _FIRST_LIMIT * np.maximum(frame_quantiles(apart, 0.25), least)
    clear, objects = seen / (1 + np.square(apart * apart)), apart > 1.25
    known = np.asarray(seen.any(axis=0))
    changes.clip(-GLARE, GLARE, out=changes)
    for count in range(1, ROUNDS + 1):
        watch(count / (ROUNDS + 1))
        subspace, leverage = Fit.of(changes, exposed, clear)
        backgrounds = by_frames(subspace.backgrounds, frames)
        # As if each frame had been left out of the fit, like the frames that are not in the sample.
        residual = misfit(frames, backgrounds)[0]
        residual /= (1 - leverage[:, None, None] * clear)[:, None]
        evidence = Evidence(residual, backgrounds, clear, objects, grain, threshold)
        sway = _SWAY * local_mean(edges(subspace.still), 1)
        detector = Detector(evidence, subspace.still, known, sway)
        if count < ROUNDS:
            objects = by_frames(detector.odds, residual, backgrounds) > 0
            clear = (seen & ~dilated(objects)).astype(np.float32)
    return Scene(subspace, detector, clear > 0, _rank(backgrounds, typical(evidence.spread)))


def _rank(backgrounds: Array, noise: float) -> int:
    """The still image, and each pattern that changes it by more than the noise."""
    some = backgrounds.reshape(len(backgrounds), -1)[:, :: backgrounds[0].size // _RANK_ENTRIES | 1]
    changes = (some - some.mean(axis=0)).astype(float)
    powers = np.linalg.eigvalsh(changes @ changes.T) / changes.size
    return 1 + int(np.sum(powers > max(noise - LEAST_NOISE, LEAST_NOISE) ** 2))
