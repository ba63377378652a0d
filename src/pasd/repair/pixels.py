"""Damage to whole pixels: to all the entries of a fibre along a short axis.

Tested one by one, each channel would be predicted from the others and masked by their errors. Here
a pixel is predicted from the pixels around it alone, and its error is of one of three kinds:

    good      Student's law along each principal direction of the errors, at the local size;
    spotted   each channel on its own is good or uniform, which is left to the passes;
    lost      uniform in every channel.

The shares of the kinds come from EM. Edges and highlights are mostly changes of brightness, so the
other directions tell them from a wrong colour.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.products import broadcast_along
from pasd.repair.lines import MIN_ENTRIES
from pasd.repair.stencil import Stencil
from pasd.repair.windows import box_sum
from pasd.robust.mixture import student_cost, student_weight
from pasd.robust.sampling import sample_positions

_ROUNDS = 8
_DAMPING = 0.7
_SAMPLE = 10_000
_FREEDOM = 4
_RADII = (3, 2)
_FLOOR = 1e-3  # no local variance falls below this share of the overall one
_SPARE = 1 / 8  # of the neighbours count as good, however many are lost
_RARE = 1e-3  # fewer lost pixels than this are no more than sharp detail explains
_SURELY_LOST = 1e-4  # the chance of being good; real glints seldom get so low
_CROWDED = 0.15  # with more lost, most of a 3 × 3 window often is
_LOST = 0.3  # to refill a good pixel costs less than to keep a lost one
_LARGEST_LOG = 60  # of a density, in single precision


def damaged_pixels(
    data: Array,
    known: Array,
    ordered: Sequence[int],
    resolution: float,
    seed: int,
    poll: Callable[[], None],
) -> Array:
    """Return a mask of the lost pixels, which broadcasts to the data.

    `data` has the range 1, and an initial fill where it is not `known`.
    """
    from scipy.ndimage import median_filter

    channel = int(np.argmin(data.shape))
    around = [axis for axis in ordered if axis != channel]
    whole = np.asarray(known.all(channel, keepdims=True))
    if data.shape[channel] >= MIN_ENTRIES or not around or whole.sum() * _RARE < 1:
        return np.zeros((), bool)  # longer fibres are lines

    def by_channel(tensor: Array) -> Array:
        return np.ascontiguousarray(np.moveaxis(tensor, channel, 0))

    data, around = by_channel(data), [axis + (axis < channel) for axis in around]
    positions = np.flatnonzero(by_channel(known))
    sample = positions[sample_positions(positions.shape, _SAMPLE, seed)]
    stencil = Stencil(data.shape, around, sample)
    median = median_filter(data, 3, mode="mirror", axes=around[:2])
    whole = whole.squeeze(channel)
    if _PixelMixture(data - median, whole, resolution).em_step(data - median)[0].mean() > _CROWDED:
        median = median_filter(data, 5, mode="mirror", axes=around[:2])
    guess, mixture = median.copy(), _PixelMixture(data - median, whole, resolution)
    for count in range(_ROUNDS):
        poll()
        lost, p_good = mixture.em_step(data - guess)
        if count and lost.mean() < _RARE:  # then the first guess is good, and only the sure count
            return np.expand_dims(p_good.max(0) < _SURELY_LOST, channel)
        sample_weights = (p_good * mixture.precision).take(sample).astype(np.float32)
        # Lost neighbours predict each other. If dense, that diverges unless shrunk to the median.
        shrinkage = _neighbour_mean(lost) ** 2
        for _ in range(2):
            padded = stencil.padded(guess + p_good * (data - guess))
            stencil.fit(padded, data.take(sample), sample_weights)
            prediction = stencil.predict(padded)
            guess += _DAMPING * (prediction + shrinkage * (median - prediction) - guess)
    return np.expand_dims(lost > _LOST, channel)


class _PixelMixture:
    """The mixture of good, spotted and lost pixels.

    Errors have the channels first. Pixels that are not `whole` are left out.
    """

    def __init__(self, errors: Array, whole: Array, resolution: float) -> None:
        self._whole = whole.astype(np.float32)
        self._rounding = np.eye(len(errors)) * max(resolution**2 / 6, 1e-7)
        self._shares, self._channel_share = np.array([0.8, 0.1, 0.1], np.float32), 0.3
        sizes = np.abs(errors).max(0)
        self._good = self._whole * (sizes <= np.median(sizes[whole]))
        self._lost, self.precision = np.zeros_like(sizes), np.ones_like(sizes)

    def em_step(self, errors: Array) -> tuple[Array, Array]:
        """Update, and return the probabilities that each pixel is lost and each entry is good."""
        channels, rows = len(errors), errors.reshape(len(errors), -1)
        weights = (self._good * self.precision).ravel()
        scatter = np.dot(rows * weights, rows.T) / (weights.sum() + 1e-9) + self._rounding
        sizes, directions = np.linalg.eigh(scatter)
        whitening = (directions / np.sqrt(sizes)).T.astype(np.float32)
        squares = np.dot(whitening, rows).reshape(errors.shape) ** 2
        variance = self._local_scale(np.sqrt(squares.mean(0))) ** 2
        self.precision = student_weight(squares.mean(0) / variance, _FREEDOM) / variance

        good = -student_cost(squares, variance, _FREEDOM).sum(0) - float(np.log(sizes).sum()) / 2
        each = variance * broadcast_along(scatter.diagonal().astype(np.float32), 0, errors.ndim)
        alone = (1 - self._channel_share) * np.exp(-student_cost(errors**2, each, _FREEDOM))
        spotted = np.log(alone + self._channel_share).sum(0)
        terms = np.exp(np.minimum([good, spotted, 0 * good], _LARGEST_LOG, dtype=np.float32))
        terms *= broadcast_along(self._shares, 0, terms.ndim)
        terms *= self._whole / terms.sum(0)

        self._shares = terms.reshape(3, -1).sum(1) / self._whole.sum() + 1e-6
        good_in_spotted = terms[1] * alone / (alone + self._channel_share)
        channel_share = 1 - good_in_spotted.sum() / (channels * terms[1].sum() + 1e-9)
        # With over half of its channels damaged, a spotted pixel would be a lost one.
        self._channel_share = float(np.clip(channel_share, 0.01, 0.5))
        self._good, self._lost = terms[0] + good_in_spotted.min(0), terms[2]
        return self._lost, terms[0] + good_in_spotted + (1 - self._whole)

    def _local_scale(self, sizes: Array) -> Array:
        """Return the mean size over the other good pixels nearby, shrunk to a wider window's."""
        own = sizes * self._good
        overall = float(own.sum() / (self._good.sum() + 1e-9))
        mean = np.full_like(own, overall)
        for radius in _RADII:
            total, count = box_sum(own, radius) - own, box_sum(self._good, radius) - self._good
            mean = (total + mean) / (count + 1)
        # Among lost pixels the prediction is worse. If that were ignored, they would spread.
        mean *= np.maximum((1 - self._shares[2]) / (1 + _SPARE - _neighbour_mean(self._lost)), 1)
        return np.asarray(np.hypot(mean, math.sqrt(_FLOOR) * max(overall, 1e-2)))


def _neighbour_mean(lost: Array) -> Array:
    return np.asarray((box_sum(lost, 1) - lost) / (box_sum(np.ones_like(lost), 1) - 1))
