"""The checks that a clip shows one scene from a fixed camera, and their warnings."""

from collections.abc import Iterator

import numpy as np
from scipy import fft

from pasd._types import Array
from pasd.motion.pictures import (
    distance,
    frame_quantiles,
    local_mean,
    observed_residual,
    sampled_median,
)
from pasd.motion.scene import Scene
from pasd.motion.shake import MOST_SHAKE

_TILES, _LEAST_SIDE, _MOST_SIDE = 3, 16, 64
_CHANCE = 5.0  # the best correlation that unrelated tiles often have
_UNLIKE = 0.22  # of the correlation of neighbouring frames
_LARGE_SCALE = 0.06  # in spans
_FEW_VIEWS, _MUCH = 0.04, 0.01  # of the frames, and of the picture


def scene_warnings(frames: Array, scene: Scene, has_context: bool) -> Iterator[str]:
    """Yield warnings about the background. With context, other stretches show what is hidden."""
    if sampled_median(scene.detector.pixels.scale) > _LARGE_SCALE and _is_correlated(frames, scene):
        yield (
            "most of the picture never holds still, so the background is in doubt; "
            "if the camera moves or zooms, stabilise the clip"
        )
    hidden = scene.detector.known & (scene.clear.mean(axis=0) < _FEW_VIEWS)
    if hidden.mean() > _MUCH and not has_context:
        yield (
            "part of the picture is covered nearly all the time, so the background there is in "
            "doubt; pass a longer clip, in which objects uncover the scene"
        )


def camera_warnings(frames: Array, times: Array) -> Iterator[str]:
    """Yield a warning if the clip has a cut, or the camera moves.

    Frames are compared by phase correlation in several tiles, so that no single object can pass for
    the scene.
    """
    side = min(*(length // _TILES for length in frames.shape[2:]), _MOST_SIDE)
    if side < _LEAST_SIDE or len(frames) < 3:
        return
    phases, radius = _phases(frames, side), round(MOST_SHAKE * min(*frames.shape[2:], 3 * side))
    tiles = _correlations(phases, 1, radius)
    adjacent = tiles.mean(axis=1).max(axis=1)
    if np.median(tiles.max(axis=2)) < _CHANCE:
        return  # most of the picture is blank, or never the same twice
    upper_quartile = np.quantile(adjacent, 0.75)
    cuts = np.flatnonzero(adjacent < _UNLIKE * upper_quartile)
    if 0 < len(cuts) < len(adjacent) / 4:
        yield (
            f"the clip has a cut between frames {times[cuts[0]]} and {times[cuts[0] + 1]}, so the "
            "mask is unreliable; pass one shot at a time"
        )
        return
    lag = len(frames) // 2
    distant = _correlations(phases, lag, radius).mean(axis=1).max(axis=1)
    # Large objects hide the scene from that test too, but they leave some pixels unchanged.
    steps = frames[lag:] - frames[:-lag], np.diff(frames[lag:], axis=3)
    in_time, in_space = (sampled_median(frame_quantiles(distance(step), 0.2)) for step in steps)
    if np.quantile(distant, 0.25) < _UNLIKE * np.median(tiles.max(axis=2)) and in_time > in_space:
        yield "the camera moves or zooms, so the mask is unreliable; stabilise the clip"


def _phases(frames: Array, side: int) -> Array:
    """Return the tiles' Fourier transforms at unit modulus, (n, tiles, side, side // 2 + 1)."""
    centres = [(np.arange(_TILES) + 0.5) * length / _TILES for length in frames.shape[2:]]
    tops, lefts = ((centre - side / 2).astype(int) for centre in centres)
    tiles = [frames[..., y : y + side, x : x + side].mean(axis=1) for y in tops for x in lefts]
    grey = np.nan_to_num(np.stack(tiles, axis=1), nan=0.5).clip(-1, 2)
    window = np.hanning(side).astype(np.float32)
    spectra = fft.rfft2((grey - grey.mean((2, 3), keepdims=True)) * window * window[:, None])
    return np.asarray(spectra / (np.abs(spectra) + 1e-4))


def _correlations(phases: Array, lag: int, radius: int) -> Array:
    """Return phase correlations by pair of frames, tile and shift. By chance they are about 1."""
    side = phases.shape[2]
    surfaces = side * fft.irfft2(phases[lag:] * phases[:-lag].conj(), (side, side))
    close = np.abs(fft.fftfreq(side, 1 / side)) <= radius
    return np.asarray(surfaces[..., close & close[:, None]])


def _is_correlated(frames: Array, scene: Scene) -> bool:
    """Return whether the residual, unlike white noise, survives a local mean."""
    residual = observed_residual(frames[::6], scene.subspace.backgrounds(frames[::6]))[0]
    smoothed = local_mean(residual, 2)
    return sampled_median(distance(smoothed)) > sampled_median(distance(residual)) / 2
