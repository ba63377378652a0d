"""Covariates that predict the size of a fill's error: its gap's shape, and the data around it."""

from collections.abc import Iterator, Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.windows import smooth_fill

_FLOOR = 0.03  # of a covariate's mean, so that its logarithm is bounded
_WINDOWS = (5, 25)


def covariates(filled: Array, known: Array, ordered: Sequence[int], at: Array) -> Array:
    """Return the design matrix, with a row for each entry that is marked `at`.

    `filled` has a value everywhere, and is 0 at the least and 1 at the greatest of its variable.
    """
    return np.array([each[at] for each in _covariates(filled, known, ordered)], float).T


def _covariates(filled: Array, known: Array, ordered: Sequence[int]) -> Iterator[Array]:
    from scipy.ndimage import uniform_filter

    variances = [bridge_variance(known, axis) for axis in ordered]
    precision = sum(1 / each for each in variances) if ordered else np.ones(known.shape)
    yield -np.log(precision)
    yield np.asarray(precision)  # errors level off in a gap that is longer than the data's memory
    if len(ordered) > 1:
        yield from (np.log(uniform_filter(each, _WINDOWS[0], axes=ordered)) for each in variances)
    for axis in set(range(known.ndim)) - set(ordered):  # how many peers there are
        yield np.broadcast_to(np.sqrt(known.mean(axis, keepdims=True)), known.shape)
    yield _logarithm(np.maximum(filled, 0))
    if not ordered:
        return
    steps, pairs, slopes = np.zeros((3, *known.shape), np.float32)
    for axis in ordered:
        both = known & np.roll(known, 1, axis)
        np.moveaxis(both, axis, 0)[0] = False
        steps += both * np.abs(filled - np.roll(filled, 1, axis))
        pairs += both
        slopes += np.abs(np.gradient(filled, axis=axis))
    yield _logarithm(uniform_filter(slopes, 3, axes=ordered))
    for size in _WINDOWS:  # how rough the known data is, nearby and further off
        total, count = (uniform_filter(each, size, axes=ordered) for each in (steps, pairs))
        enough = count > 1 / size
        yield _logarithm(smooth_fill(total / np.where(enough, count, 1), enough, ordered))


def bridge_variance(known: Array, axis: int) -> Array:
    """Return the kriging variance of a random walk along the axis, a b / (a + b).

    a and b are the distances to the known entries on either side. A fibre with none counts as twice
    its length.
    """
    marks = np.moveaxis(known, axis, -1)
    places = np.arange(marks.shape[-1], dtype=np.float32)
    inverses = []
    for side in marks, marks[..., ::-1]:
        distances = places - np.maximum.accumulate(np.where(side, places, -np.inf), -1)
        inverses.append(1 / np.maximum(distances, 1))
    precision = np.maximum(inverses[0] + inverses[1][..., ::-1], 0.5 / len(places))
    return np.moveaxis(1 / precision, -1, axis)


def _logarithm(sizes: Array) -> Array:
    return np.asarray(np.log(np.maximum(sizes, 0) + (_FLOOR * sizes.mean() + 1e-12)))
