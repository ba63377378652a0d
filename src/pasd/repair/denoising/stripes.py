"""Stripes: offsets common to a whole fibre, which can be taken off without losing its entries."""

from collections.abc import Callable, Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.variance import median_of_neighbours, slice_factors
from pasd.repair.tile_repair import repair_tile
from pasd.repair.windows import SHORT, smooth_fill

SHORTEST = 16
_STATIC = 0.1  # of the variance
_STEPS = 8
_LEAST_SLAB = 9.0  # variances of a fibre's mean; fainter offsets may be the filter's own errors
_SEGMENTS = 8
_WINDOW, _FAR = 7, 4.0


def stripe_axes(data: Array, ordered: Sequence[int]) -> list[int]:
    """Return the axes along which a stripe can be told from the scene.

    Where the scene hardly changes along an axis, as in a series of scans, a fibre's offset is a
    point of the scene itself.
    """
    long = [axis for axis in ordered if data.shape[axis] >= SHORTEST]
    return [axis for axis in long if data.var(axis).mean() > _STATIC * data.var()]


def initial_stripes(
    data: Array, ordered: Sequence[int], seed: int, poll: Callable[[], None]
) -> dict[int, Array]:
    """Estimate the offsets along each axis, before any filter can take them for structure.

    In the mean along its axis a stripe is an impulse. So is a real line, but unless it runs from
    end to end, it is also one in the difference between that mean and the mean of some segment.
    """
    stripes = {}
    for axis in stripe_axes(data, ordered):
        stripes[axis] = np.zeros((), np.float32)
        across = [other for other in ordered if other != axis]
        if not across:
            continue
        mean = data.mean(axis, keepdims=True)
        offsets = _impulses(mean, across[0], seed, poll)
        plain = offsets == 0
        if plain.any() and not plain.all():
            parts = [
                part.mean(axis, keepdims=True) - mean
                for part in np.array_split(data, _SEGMENTS, axis)
            ]
            uneven = np.mean(
                [(part - smooth_fill(part, plain, across)) ** 2 for part in parts], axis=0
            )
            typical = np.mean(
                [(part - median_of_neighbours(part, across)) ** 2 for part in parts], axis=0
            )
            typical = slice_factors(np.sqrt(typical), plain.astype(np.float32)) ** 2
            stripes[axis] = offsets * (uneven < np.minimum(4 * typical, (0.3 * offsets) ** 2))
    return stripes


def _impulses(means: Array, across: int, seed: int, poll: Callable[[], None]) -> Array:
    """Return the height of each impulse among the fibres' `means`, and 0 elsewhere."""
    from scipy.ndimage import median_filter

    if means.size <= SHORT * means.shape[across]:  # of a picture, they are too few for `repair`
        rise: Array = means - median_filter(means, _WINDOW, mode="mirror", axes=(across,))
        steps = np.abs(np.diff(means, axis=across, prepend=means.take([1], across)))
        # Hampel's identifier: the median also misses a steep crest, or a slope at the border.
        local = median_filter(steps, _WINDOW, mode="mirror", axes=(across,))
        typical = np.maximum(local, np.median(steps, across, keepdims=True))
        return np.where(np.abs(rise) > _FAR * typical, rise, 0)
    values = means.squeeze()
    everywhere = np.ones(values.shape, bool)
    found = repair_tile(values, everywhere, everywhere, lambda _: poll(), map, seed=seed)
    impulses = np.where(found.replaced, values - found.values, 0).astype(np.float32)
    return impulses.reshape(means.shape)


def update_stripes(
    stripes: dict[int, Array], gradient: Array, precision: Array
) -> dict[int, Array]:
    """Take one Newton step for each offset, from the log likelihood's slopes and curvatures."""
    updated = {}
    for axis, before in stripes.items():
        total = precision.sum(axis, keepdims=True) + np.float32(1e-20)
        means = before + gradient.sum(axis, keepdims=True) / total
        means -= np.median(means)  # what all fibres share is the bias of skewed noise
        variance = np.maximum(1 / total, _between_segment_variance(gradient, precision, axis))
        updated[axis] = means * _spike_and_slab_gains(means.astype(float) ** 2 / variance)
        gradient = gradient - precision * (updated[axis] - before)
    return updated


def _between_segment_variance(gradient: Array, precision: Array, axis: int) -> Array:
    """Return the variance of each fibre's step, from its segments: real detail is uneven."""
    starts = np.arange(_SEGMENTS) * gradient.shape[axis] // _SEGMENTS
    gradients, precisions = (
        np.add.reduceat(a, starts, axis).astype(float) for a in (gradient, precision)
    )
    total = precisions.sum(axis, keepdims=True) + 1e-20
    gradients -= precisions * gradients.sum(axis, keepdims=True) / total
    variance: Array = np.sum(gradients**2, axis, keepdims=True) / total**2
    return variance


def _spike_and_slab_gains(squares: Array) -> Array:
    """Return posterior over observed means, if a share of the true are Gaussian and the rest 0.

    `squares` are in units of their variance by chance. The share and the slab are fitted by EM.
    """
    share, slab_variance = 0.01, 4 * _LEAST_SLAB
    for _ in range(_STEPS):
        gain = slab_variance / (1 + slab_variance)
        against = (1 - share) / share * np.sqrt(1 + slab_variance) * np.exp(-gain * squares / 2)
        p_stripe = 1 / (1 + against)
        share = float(np.clip(p_stripe.mean(), 1e-9, 0.99))
        slab_variance = max(float(np.vdot(p_stripe, squares) / p_stripe.sum()) - 1, _LEAST_SLAB)
    return np.asarray(gain * p_stripe, np.float32)
