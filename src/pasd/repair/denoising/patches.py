"""Overlapping patches of an image with any number of axes, and groups of similar ones."""

from collections.abc import Iterator, Sequence

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel

_FEATURES = 16
_SAMPLE = 2000
_BATCH = 2048
_DAMPING = 0.2  # or the brightness alone would decide the groups


class Patches:
    """Boxes that cover an image, about `step` apart, and take all of its last axis of channels."""

    def __init__(
        self, shape: Sequence[int], sides: Sequence[int], step: float, rng: np.random.Generator
    ) -> None:
        corners = [
            _corners(length - side, min(step, side), rng)
            for length, side in zip(shape, sides, strict=True)
        ]
        self._starts = _flat(corners, shape)
        self._offsets = _flat([np.arange(side) for side in sides], shape)
        self.pixels = len(self._offsets)

    def __len__(self) -> int:
        return len(self._starts)

    def rows(self, image: Array, members: Array | slice) -> Array:
        """One row for each patch, in double precision."""
        starts, channels = np.ascontiguousarray(self._starts[members]), image.shape[-1]
        rows = np.empty((len(starts), self.pixels * channels))
        _gather(image.ravel(), *self._places(starts, channels), rows)
        return rows

    def add(self, sums: Array, members: Array, rows: Array, common: Array) -> None:
        """Add each patch's row, the `common` row, and 1 to the three entries of `sums[place]`."""
        places = self._places(self._starts[members], sums.shape[-2])
        _scatter(sums.reshape(-1, 3), *places, rows, common)

    def features(self, image: Array) -> Array:
        """The leading principal components of each patch, in units of the noise."""
        sample = self.rows(image, slice(None, None, -(-len(self) // _SAMPLE)))
        sample -= sample.mean(axis=0)
        values, vectors = np.linalg.eigh(sample.T @ sample / len(sample))
        basis = (vectors * (1 + np.abs(values)) ** -_DAMPING)[:, -_FEATURES:]
        batches = (slice(start, start + _BATCH) for start in range(0, len(self), _BATCH))
        return np.vstack([self.rows(image, batch) @ basis for batch in batches], dtype=np.float32)

    def _places(self, starts: Array, channels: int) -> tuple[Array, Array]:
        offsets = self._offsets[:, None] * channels + np.arange(channels)
        return (starts * channels).astype(np.uint32), offsets.astype(np.uint32).ravel()


def similar_sets(features: Array, size: int) -> Iterator[Array]:
    """Sets of about `size` similar rows: the leaves of a tree of splits by two means."""
    pending, least = [np.arange(len(features))], 2 * size // 3
    while pending:
        members = pending.pop()
        if len(members) < 2 * size:
            yield members
            continue
        points = features.take(members, axis=0)
        heights = points @ _parting(points[:: -(-len(points) // _SAMPLE)])
        below = np.clip(np.count_nonzero(heights < heights.mean()), least, len(members) - least)
        order = np.argpartition(heights, below)
        pending += [members[np.sort(order[:below])], members[np.sort(order[below:])]]


def _parting(points: Array) -> Array:
    """The direction between the means of the two halves that the principal axis separates."""
    points = points - points.mean(axis=0)
    principal = np.linalg.eigh(points.T @ points)[1][:, -1]
    direction: Array = np.sign(points @ principal) @ points
    return direction


def _corners(last: int, step: float, rng: np.random.Generator) -> Array:
    return np.unique(np.r_[0, np.arange(step * rng.random(), last, step), last].astype(int))


def _flat(indices: Sequence[Array], shape: Sequence[int]) -> Array:
    return np.ravel(np.ravel_multi_index(np.ix_(*indices), shape))


@kernel
def _gather(image: Array, starts: Array, offsets: Array, rows: Array) -> None:
    for i in range(len(starts)):
        for j in range(len(offsets)):
            rows[i, j] = image[starts[i] + offsets[j]]


@kernel
def _scatter(sums: Array, starts: Array, offsets: Array, rows: Array, common: Array) -> None:
    for i in range(len(starts)):
        for j in range(len(offsets)):
            place = starts[i] + offsets[j]
            sums[place, 0] += rows[i, j]
            sums[place, 1] += common[j]
            sums[place, 2] += 1
