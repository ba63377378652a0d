"""Damage to whole pixels: to all the entries of a fibre along a short axis.

Judged one by one, each channel would be predicted from the others and excused by their errors. Here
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

_ROUNDS = 8
_DAMPING = 0.7
_SAMPLE = 10_000
_TAIL = 4
_REACHES = (3, 2)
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
    """`data` has the range 1, and a first guess where it is not `known`. The mask broadcasts."""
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
    sample = np.sort(np.random.default_rng(seed).permutation(positions)[:_SAMPLE])
    stencil = Stencil(data.shape, around, sample)
    median = median_filter(data, 3, mode="mirror", axes=around[:2])
    whole = whole.squeeze(channel)
    if _Mixture(data - median, whole, resolution).judged(data - median)[0].mean() > _CROWDED:
        median = median_filter(data, 5, mode="mirror", axes=around[:2])
    guess, mixture = median.copy(), _Mixture(data - median, whole, resolution)
    for count in range(_ROUNDS):
        poll()
        lost, trust = mixture.judged(data - guess)
        if count and lost.mean() < _RARE:  # then the first guess is good, and only the sure count
            return np.expand_dims(trust.max(0) < _SURELY_LOST, channel)
        importance = (trust * mixture.influence).take(sample).astype(np.float32)
        # Lost neighbours predict each other. Where they crowd, that diverges without an anchor.
        anchor = _share_around(lost) ** 2
        for _ in range(2):
            padded = stencil.padded(guess + trust * (data - guess))
            stencil.fit(padded, data.take(sample), importance)
            prediction = stencil.predict(padded)
            guess += _DAMPING * (prediction + anchor * (median - prediction) - guess)
    return np.expand_dims(lost > _LOST, channel)


class _Mixture:
    """Errors have the channels first. Pixels that are not `whole` are not judged."""

    def __init__(self, errors: Array, whole: Array, resolution: float) -> None:
        self._whole = whole.astype(np.float32)
        self._rounding = np.eye(len(errors)) * max(resolution**2 / 6, 1e-7)
        self._shares, self._spots = np.array([0.8, 0.1, 0.1], np.float32), 0.3
        sizes = np.abs(errors).max(0)
        self._good = self._whole * (sizes <= np.median(sizes[whole]))
        self._lost, self.influence = np.zeros_like(sizes), np.ones_like(sizes)

    def judged(self, errors: Array) -> tuple[Array, Array]:
        """A round of EM: the probability that each pixel is lost, and that each entry is good."""
        channels, rows = len(errors), errors.reshape(len(errors), -1)
        weights = (self._good * self.influence).ravel()
        shape = np.dot(rows * weights, rows.T) / (weights.sum() + 1e-9) + self._rounding
        sizes, directions = np.linalg.eigh(shape)
        whitening = (directions / np.sqrt(sizes)).T.astype(np.float32)
        squares = np.dot(whitening, rows).reshape(errors.shape) ** 2
        variance = self._local_size(np.sqrt(squares.mean(0))) ** 2
        self.influence = 1 / (_TAIL * variance + squares.mean(0))

        good = np.sum(_log_student(squares / variance), 0) - channels / 2 * np.log(variance)
        good -= float(np.log(sizes).sum()) / 2
        each = variance * broadcast_along(shape.diagonal().astype(np.float32), 0, errors.ndim)
        alone = (1 - self._spots) * np.exp(_log_student(errors**2 / each)) / np.sqrt(each)
        spotted = np.log(alone + self._spots).sum(0)
        kinds = np.exp(np.minimum([good, spotted, 0 * good], _LARGEST_LOG, dtype=np.float32))
        kinds *= broadcast_along(self._shares, 0, kinds.ndim)
        kinds *= self._whole / kinds.sum(0)

        self._shares = kinds.reshape(3, -1).sum(1) / self._whole.sum() + 1e-6
        spared = kinds[1] * alone / (alone + self._spots)
        spots = 1 - spared.sum() / (channels * kinds[1].sum() + 1e-9)
        self._spots = float(np.clip(spots, 0.01, 0.5))  # with more, spotted would mean lost
        self._good, self._lost = kinds[0] + spared.min(0), kinds[2]
        return self._lost, kinds[0] + spared + (1 - self._whole)

    def _local_size(self, sizes: Array) -> Array:
        """The mean over the other good pixels nearby, drawn to that of a wider window."""
        own = sizes * self._good
        overall = float(own.sum() / (self._good.sum() + 1e-9))
        mean = np.full_like(own, overall)
        for reach in _REACHES:
            total, count = box_sum(own, reach) - own, box_sum(self._good, reach) - self._good
            mean = (total + mean) / (count + 1)
        # Among lost pixels the prediction is worse. If that were ignored, they would spread.
        mean *= np.maximum((1 - self._shares[2]) / (1 + _SPARE - _share_around(self._lost)), 1)
        return np.asarray(np.hypot(mean, math.sqrt(_FLOOR) * max(overall, 1e-2)))


def _share_around(lost: Array) -> Array:
    return np.asarray((box_sum(lost, 1) - lost) / (box_sum(np.ones_like(lost), 1) - 1))


def _log_student(squares: Array) -> Array:
    peak = math.lgamma((_TAIL + 1) / 2) - math.lgamma(_TAIL / 2) - math.log(_TAIL * math.pi) / 2
    return np.asarray(peak - (_TAIL + 1) / 2 * np.log1p(squares / _TAIL))
