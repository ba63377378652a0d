"""Gaps of the real ones' shapes, cut in the good data, on which fills can be tried.

Scattered held-out entries say nothing about an outage or a cloud. So the real gaps are moved.
"""

import math

import numpy as np

from pasd._types import Array
from pasd.repair.windows import other_axes

_SHARES = 0.06, 0.2  # of the good entries: enough to judge by, and too few to change the problem
_FEWEST = 30
_DOUBLINGS = 40
_UNCORRELATED = 0.1


def trial_gaps(good: Array, gaps: Array, rng: np.random.Generator) -> Array:
    """Mark good entries under randomly shifted copies of the `gaps`; if many, in some boxes."""
    count = int(good.sum())
    share = np.clip(np.count_nonzero(gaps) / (count + 1), *_SHARES)
    wanted = min(max(int(share * count), _FEWEST), count // 2)

    def shifted(marks: Array) -> Array:
        return np.roll(marks, rng.integers(marks.shape), range(marks.ndim))

    copies = shifted(gaps)
    for _ in range(_DOUBLINGS):
        if np.count_nonzero(good & copies) > wanted:
            break
        copies |= shifted(copies)
    else:
        return np.asarray(good & copies)
    sides = [2 * length - 1 for length in correlation_lengths(gaps)]
    order = random_boxes(good.shape, sides, rng)
    return np.asarray(good & copies & (order <= np.partition(order[good & copies], wanted)[wanted]))


def random_boxes(shape: tuple[int, ...], sides: list[int], rng: np.random.Generator) -> Array:
    """Cut the shape into boxes, number them at random, and give each entry its box's number."""
    cells = [np.arange(length) // side for length, side in zip(shape, sides, strict=True)]
    grid = [cell[-1] + 1 for cell in cells]
    return rng.permutation(math.prod(grid)).reshape(grid)[np.ix_(*cells)]


def correlation_lengths(marks: Array) -> list[int]:
    """Return the marks' integral scale along each axis.

    It is 1 if they are scattered, the axis's length if they span it, and else a run's length.
    """
    from scipy.fft import irfft, rfft

    centred, lengths = marks - np.float32(marks.mean()), []
    for axis, length in enumerate(marks.shape):
        power = np.sum(np.abs(rfft(centred, axis=axis)) ** 2, other_axes(marks, axis))
        products = irfft(power, length)[: length // 2 + 1]
        near = np.logical_and.accumulate(products > _UNCORRELATED * products[0])
        lengths.append(round(2 * products[near].sum() / products[0] - 1) if near[0] else 1)
    return lengths
