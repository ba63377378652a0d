"""Light with a sharp edge that comes and goes: a lamp, a patch of sun, a lasting shadow.

Where smooth light often fails to explain a spot, the frames are sorted into two groups by that
spot. A region in which the groups differ is light if it shows the same texture in both.
"""

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.blocks.sampling import sample_positions
from pasd.motion.lighting import Lighting, biweights
from pasd.motion.nan_statistics import distance, filled, observed_median, typical
from pasd.motion.temporal_mode import LEAST_NOISE, commonest

_FRAMES, _FEWEST_FRAMES = 24, 8
_ATTEMPTS = 4
_SPOT = 5  # in pixels
_LASTING = 0.15  # of the frames
_VISIBLE, _FAINTEST = 3.0, 0.03  # in multiples of the noise, and in spans
_LEAST_INTERIOR = 50  # pixels; fewer could share a texture by chance
_SAME_TEXTURE = 0.7  # a correlation
_STEPS, _PROBES = 4, 600
_DARK = 0.1  # of full light; a floor for divisors
_BLANK = 0.1  # with less agreement than this, a spot has no texture
_BRIGHTEST = 1.5  # times the region's usual change


def find_lamps(frames: Array, still: Array, seed: int) -> tuple[Array, list[Array]]:
    """`still` with each lamp in one state throughout, and what switching each adds to it."""
    lamps: list[Array] = []
    if len(frames) < _FEWEST_FRAMES or min(still.shape[1:]) < _SPOT:
        return still, lamps
    frames = frames[sample_positions((len(frames),), _FRAMES, seed)]
    promise = _steadiness(frames, still)
    fewest = int(_LASTING * len(frames))
    levelled, burnt = _levelled(frames, still, seed), np.nanmax(frames) - _FAINTEST
    misfits = None
    for _ in range(_ATTEMPTS):
        if misfits is None:
            misfits, noise = _misfits(frames, Lighting(still, seed, lamps))
            visible = max(_VISIBLE * noise, _FAINTEST)
        low, high = np.sort(misfits, axis=0)[[fewest, -fewest - 1]]
        swing = (high - low) * promise
        spot = np.unravel_index(swing.argmax(), swing.shape)
        if swing[spot] < visible:
            break
        raised = misfits[:, *spot] > (low[spot] + high[spot]) / 2
        groups = sorted((levelled[raised], levelled[~raised]), key=len)
        rare, usual = (filled(commonest(group, noise)) for group in groups)
        promise[ndimage.maximum_filter(swing == swing[spot], 4 * _SPOT)] = 0
        changed = distance(rare - usual) > visible
        labels, _ = ndimage.label(ndimage.grey_opening(changed, size=3))
        if not labels[spot]:
            continue
        region = labels == labels[spot]
        exposed = np.maximum(usual, rare) < burnt  # saturation erases texture
        if not _same_texture(usual, rare, region, exposed):
            promise[region] = 0
            continue
        region = ndimage.binary_fill_holes(ndimage.maximum_filter(region, _SPOT))
        lamps.append(_switching(usual, rare, region, changed & exposed, visible))
        still, misfits = np.where(region, usual, still), None
    return still, lamps


def _directions(image: Array) -> Array:
    """The slopes of (c, h, w), as (2, c, h, w), scaled to about unit length at each pixel."""
    slopes = np.nan_to_num(np.gradient(image, axis=(1, 2)))
    directions: Array = slopes / (np.sqrt(np.sum(slopes**2, axis=(0, 1))) + LEAST_NOISE)
    return directions


def _steadiness(frames: Array, still: Array) -> Array:
    """Near 1 where nearly every frame has the texture of `still`, near 0 where objects pass."""
    texture = _directions(still.mean(axis=0, keepdims=True))
    products = [
        np.sum(_directions(frame.mean(axis=0, keepdims=True)) * texture, axis=(0, 1))
        for frame in frames
    ]
    agreement = ndimage.uniform_filter(np.array(products), (1, _SPOT, _SPOT))
    usual = observed_median(agreement).clip(_BLANK)
    steadiness: Array = (np.sort(agreement, axis=0)[1] / usual).clip(0, 1) ** 2
    worst_nearby: Array = ndimage.minimum_filter(steadiness, _SPOT)
    return worst_nearby


def _levelled(frames: Array, still: Array, seed: int) -> Array:
    """`frames` in the overall light of `still`, as judged by the calmer half of the picture."""
    probes = sample_positions(still.shape[1:], _PROBES, seed)
    seen = frames.reshape(*frames.shape[:2], 1, -1)[..., probes]
    scene = still.reshape(len(still), 1, -1)[..., probes]
    unrest = np.nan_to_num(distance(seen - scene)).mean(axis=0) / (distance(scene) + _DARK)
    calm = unrest[0] <= typical(unrest)
    levelled = np.empty_like(frames)
    for frame, values, result in zip(frames, seen, levelled, strict=True):
        gain, offset = _robust_line(scene[..., calm], (values - scene)[..., calm])
        result[...] = (frame - offset) / (1 + gain).clip(_DARK)
    return levelled


def _misfits(frames: Array, lighting: Lighting) -> tuple[Array, float]:
    """How much brighter than its background each spot of each frame is, and the noise."""
    residuals = np.array([frame - lighting.background(frame) for frame in frames])
    spots = ndimage.uniform_filter(np.nan_to_num(residuals).mean(axis=1), (1, _SPOT, _SPOT))
    # Light that the fit has missed mostly cancels between successive frames.
    return spots, max(typical(distance(np.diff(residuals, axis=0))), LEAST_NOISE)


def _same_texture(first: Array, second: Array, region: Array, exposed: Array) -> bool:
    """Whether slopes inside `region` point alike; by direction, so that no one edge decides."""
    interior = ndimage.minimum_filter(region, _SPOT)
    if interior.sum() < _LEAST_INTERIOR:
        return False
    a, b = ((_directions(image) * exposed)[..., interior] for image in (first, second))
    return bool(np.sum(a * b) > _SAME_TEXTURE * np.linalg.norm(a) * np.linalg.norm(b))


def _switching(usual: Array, rare: Array, region: Array, sound: Array, visible: float) -> Array:
    """The part of `rare - usual` that is one gain and offset, reaching each pixel in some share."""
    change = rare - usual
    known = np.where(sound, change, np.nan)
    gain, offset = _robust_line(usual[:, None, region], known[:, None, region])
    full = np.minimum(gain * usual + offset, max(rare.max(), usual.max()) - usual)
    share = np.sum(change * full, axis=0) / (np.sum(full**2, axis=0) + LEAST_NOISE**2)
    share = share.clip(0, _BRIGHTEST)
    # Where an object has leaked into either image, the nearest sound pixel speaks instead.
    share[distance(change - share * full) > visible] = np.nan
    share[~region] = 0
    pattern: Array = np.nan_to_num(filled(share[None])) * full
    return pattern


def _robust_line(x: Array, y: Array) -> tuple[Array, Array]:
    """The slope and intercept of `y` against `x`, both (c, 1, n), in each channel."""
    residual = y - observed_median(y.T).T[..., None]
    known = np.nan_to_num(y)
    for _ in range(_STEPS):
        weights = biweights(residual)
        weights /= weights.sum(axis=-1, keepdims=True).clip(LEAST_NOISE)
        x_mean, y_mean = (np.vecdot(weights, values)[..., None] for values in (x, known))
        centred = x - x_mean
        variance = np.vecdot(weights, centred**2) + LEAST_NOISE**2
        slope = (np.vecdot(weights, centred * known) / variance)[..., None]
        residual = y - y_mean - slope * centred
    return slope, y_mean - slope * x_mean
