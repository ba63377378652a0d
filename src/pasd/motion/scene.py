"""The model of one stretch of a clip: a low-rank background, and a coherent support of objects.

As in DECOLOR (Zhou, Yang and Yu 2013) the two alternate. The background is fitted to the pixels
outside the support, and the support is found from the residuals.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.motion.pictures import (
    by_frames,
    denoised,
    dilated,
    distance,
    edges,
    frame_quantiles,
    local_mean,
    observed_residual,
    sampled_median,
    white_noise_level,
)
from pasd.motion.pixel_model import PixelModel
from pasd.motion.still import LEAST_NOISE, empty_scene, exposure
from pasd.motion.subspace import CLIP, Fit, Subspace
from pasd.motion.support import cleaned, coherent_in_space
from pasd.robust.sampling import odd_strided

ROUNDS = 3
_FIRST_LIMIT = 7.0  # in the lower quartile of a frame's residuals
# Somewhere an object exceeds so many thresholds, and what a sway of about two pixels would change.
_CORE, _SWAY = 2.0, 0.8
_RANK_ENTRIES = 20_000


@dataclass(frozen=True)
class Detector:
    """What is needed to find the objects in any one frame, given its background."""

    pixels: PixelModel
    still: Array
    known: Array  # the pixels of which the sample shows anything
    sway: Array  # the residual that a small sway of the still image explains

    def odds(self, residual: Array, backgrounds: Array) -> Array:
        """Return the log odds of an object at each pixel, made coherent in space."""
        residual = denoised(residual, self.pixels.white_noise)
        sizes = distance(residual)
        limits = self.pixels.threshold * exposure(backgrounds, self.still)
        odds = self.pixels.log_odds(residual, backgrounds, sizes, limits)
        odds = coherent_in_space(odds, residual, self.pixels.scale)
        return cleaned(odds, sizes > np.maximum(_CORE * limits, self.sway))


class Scene(NamedTuple):
    """A fitted stretch. `clear` marks the pixels of the sample that show the background."""

    subspace: Subspace
    detector: Detector
    clear: Array
    rank: int


def fit_scene(
    frames: Array,
    context: Sequence[Array],
    threshold: float | None,
    seed: int,
    progress: Callable[[float], None],
) -> Scene:
    """Fit the model to a sample of `frames`. `progress` is told the share that is done."""
    white_noise = white_noise_level(frames)
    exposure_model = Subspace(empty_scene(frames, context, white_noise, seed), None, seed)
    changes, seen = observed_residual(frames, by_frames(exposure_model.backgrounds, frames))
    apart = local_mean(distance(denoised(changes, white_noise)), 1)
    least = 0.7 * max(sampled_median(apart), LEAST_NOISE)
    apart /= _FIRST_LIMIT * np.maximum(frame_quantiles(apart, 0.25), least)
    clear, objects = seen / (1 + np.square(apart * apart)), apart > 1.25
    known = np.asarray(seen.any(axis=0))
    changes.clip(-CLIP, CLIP, out=changes)
    for count in range(1, ROUNDS + 1):
        progress(count / (ROUNDS + 1))
        subspace, leverage = Fit.of(changes, exposure_model, clear)
        backgrounds = by_frames(subspace.backgrounds, frames)
        # As if each frame had been left out of the fit, like the frames that are not in the sample.
        residual = observed_residual(frames, backgrounds)[0]
        residual /= (1 - leverage[:, None, None] * clear)[:, None]
        pixels = PixelModel(residual, backgrounds, clear, objects, white_noise, threshold)
        sway = _SWAY * local_mean(edges(subspace.still), 1)
        detector = Detector(pixels, subspace.still, known, sway)
        if count < ROUNDS:
            objects = by_frames(detector.odds, residual, backgrounds) > 0
            clear = (seen & ~dilated(objects)).astype(np.float32)
    rank = _visible_rank(backgrounds, sampled_median(pixels.scale))
    return Scene(subspace, detector, clear > 0, rank)


def _visible_rank(backgrounds: Array, noise: float) -> int:
    """Count the still image, and each component whose root mean square exceeds the noise.

    This asks what a viewer would see, so it is far stricter than the Marchenko–Pastur edge.
    """
    sample = odd_strided(backgrounds.reshape(len(backgrounds), -1), _RANK_ENTRIES)
    changes = (sample - sample.mean(axis=0)).astype(float)
    powers = np.linalg.eigvalsh(changes @ changes.T) / changes.size
    return 1 + int(np.sum(powers > max(noise - LEAST_NOISE, LEAST_NOISE) ** 2))
