"""The Wiener filter of each group of similar patches, with the group's own mean and covariance.

An edge or a texture is a direction in which the group varies, so it passes, and the noise in all
other directions does not. The model is that of Lebrun, Buades and Morel's non-local Bayes (2013);
the groups come from a tree instead of a search, so that they are few and large.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.patches import Patches, groups
from pasd.repair.denoising.spiked import edge, optimal_gains

_FAINT = 0.02  # a component of a pilot with less variance is not worth its products
_EVEN = 1.5  # noise variances within this ratio need not be kept apart
_NOISE_CONTRAST = 3.0


class Filtered(NamedTuple):
    """`leverage` is each entry's weight in its own estimate.

    The directions that held no signal had `energy` in `freedom` degrees of freedom, so the ratio
    of these is 1 if the noise was as large as was assumed.
    """

    estimate: Array
    leverage: Array
    energy: float
    freedom: float


def collaborative_filter(
    image: Array,
    variance: Array,
    pilot: Array | None,
    patches: Patches,
    width: int,
    size: int,
    trusting: bool,
    watch: Callable[[], None],
) -> Filtered:
    """Filter `width` channels at a time, in groups of `size` that the first of them decide.

    `variance` has one channel, for all. An earlier estimate, the `pilot`, finds better groups than
    the image does, and with `trusting` it gives their covariances too.
    """
    features = patches.features(
        np.ascontiguousarray((image if pilot is None else pilot)[..., :width])
    )
    if variance.max() > _EVEN * variance.min():
        features = np.hstack([features, patches.features(_NOISE_CONTRAST * np.log(variance))])
    sets = list(groups(features, size))
    deviations = [np.sqrt(patches.rows(variance, members[::4]).mean(axis=0)) for members in sets]

    estimate, leverage, spare = np.empty_like(image), np.empty_like(image), np.zeros(2)
    for first in range(0, image.shape[-1], width):
        block = np.s_[..., first : first + width]
        noisy = np.ascontiguousarray(image[block])
        guide = np.ascontiguousarray(pilot[block]) if trusting and pilot is not None else None
        sums = np.zeros((*noisy.shape, 3), np.float32)
        for members, pixel_deviation in zip(sets, deviations, strict=True):
            watch()
            deviation = pixel_deviation.repeat(noisy.shape[-1])
            rows = patches.rows(noisy, members)
            rows -= rows.mean(axis=0)
            if guide is None:
                vectors, gains, *noise = _from_noisy(_covariance(rows, deviation), len(rows))
                spare += noise
            else:
                clean = patches.rows(guide, members)
                vectors, gains = _from_pilot(_covariance(clean - clean.mean(axis=0), deviation))
            rows -= (rows @ (vectors / deviation[:, None])) @ (
                vectors * gains * deviation[:, None]
            ).T
            # A patch also pulls on its estimate through the mean and the directions.
            free = (1 - vectors**2 @ gains) * max(1 - (1 + gains.sum()) / len(rows), 0)
            patches.add(sums, members, rows, 1 - free)
        estimate[block] = noisy - sums[..., 0] / sums[..., 2]
        leverage[block] = sums[..., 1] / sums[..., 2]
    return Filtered(estimate, leverage, *spare)


def _covariance(centred: Array, deviation: Array) -> Array:
    whitened: Array = centred.T @ centred / np.outer(len(centred) * deviation, deviation)
    return whitened


def _from_noisy(covariance: Array, samples: int) -> tuple[Array, Array, float, float]:
    """The directions of signal and their gains, and the energy and freedom of the others."""
    values, vectors = np.linalg.eigh(covariance)
    signal = values > edge(len(values), samples)
    rank = int(signal.sum())
    gains = optimal_gains(values[signal], len(values) / samples)
    freedom = (len(values) - rank) * max(samples - 1 - rank, 0)
    return vectors[:, signal], gains, samples * np.abs(values[~signal].sum()), freedom


def _from_pilot(covariance: Array) -> tuple[Array, Array]:
    values, vectors = np.linalg.eigh(covariance)
    signal = values > _FAINT
    return vectors[:, signal], values[signal] / (values[signal] + 1)
