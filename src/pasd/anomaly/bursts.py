"""Bursts: the connected components of a decomposition's outliers."""

import math
from collections.abc import Callable, Sequence
from itertools import product
from typing import Any, NamedTuple

import numpy as np
from scipy.sparse import coo_array
from scipy.sparse.csgraph import connected_components

from pasd._types import Array
from pasd.anomaly.split import Split
from pasd.blocks.pieces import Key, tiles

_MOST = 2**20  # outliers; of more, the largest are kept
_TILE, _FAN_IN = 2**18, 4


class Event(NamedTuple):
    """An anomaly of so many `entries`, in the box from `first` to `last`, and worst at `peak`."""

    score: float
    cause: str
    peak: tuple[int, ...]
    first: tuple[int, ...]
    last: tuple[int, ...]
    entries: int
    expected: complex | None = None  # at the peak, if that is not the low-rank part


def bursts(
    split: Split, marked: Callable[[Key], Any], ordered: Sequence[int], most: int
) -> list[Event]:
    """Return the `most` bursts of highest score, in that order.

    Entries are neighbours only along the `ordered` axes. A burst's score is the root of its
    deviance: about u for one entry that is u deviations off, and u·√n for n of them.
    """
    places, errors = _largest_outliers(split, marked)
    if not len(places):
        return []
    order = np.argsort(places)
    places, errors = places[order], errors[order]
    indices = np.array(np.unravel_index(places, split.shape))
    labels = _component_labels(places, indices, split.shape, ordered)

    counts = np.bincount(labels)
    ratios = np.maximum(np.bincount(labels, errors**2) / counts, 1)
    scores = np.sqrt(counts * (ratios - 1 - np.log(ratios)))
    events = []
    for label in np.argsort(-scores, kind="stable")[:most]:
        members = np.flatnonzero(labels == label)
        at = indices[:, members]
        peak, first, last = (
            tuple(corner.tolist())
            for corner in (at[:, errors[members].argmax()], at.min(1), at.max(1))
        )
        events.append(Event(float(scores[label]), "outliers", peak, first, last, len(members)))
    return events


def _largest_outliers(split: Split, marked: Callable[[Key], Any]) -> tuple[Array, Array]:
    """Return the flat positions of the largest `marked` entries, and their standardised errors."""
    if not split.lazy:
        found = []
        for key in tiles(split.shape, _TILE):
            sizes = split.at(key).errors() * marked(key)
            found.append(_block_outliers(sizes, [part.start for part in key], split.shape))
            if sum(len(places) for places, _ in found) > 2 * _MOST:
                found = [_largest(*found)]
        return _largest(*found)

    from dask import delayed

    sizes = split.errors() * marked((slice(None),) * len(split.shape))
    corners = product(*(np.cumsum([0, *sides[:-1]]).tolist() for sides in sizes.chunks))
    blocks = zip(sizes.to_delayed().flat, corners, strict=True)
    tasks = [delayed(_block_outliers)(block, corner, split.shape) for block, corner in blocks]
    while len(tasks) > 1:
        tasks = [delayed(_largest)(*tasks[k : k + _FAN_IN]) for k in range(0, len(tasks), _FAN_IN)]
    places, errors = tasks[0].compute()
    return places, errors


def _block_outliers(
    sizes: Array, corner: Sequence[int], shape: tuple[int, ...]
) -> tuple[Array, Array]:
    inside = np.nonzero(sizes)
    indices = tuple(along + start for along, start in zip(inside, corner, strict=True))
    return _largest((np.asarray(np.ravel_multi_index(indices, shape)), sizes[inside]))


def _largest(*found: tuple[Array, Array]) -> tuple[Array, Array]:
    places, sizes = map(np.concatenate, zip(*found, strict=True))
    kept = np.argpartition(sizes, -_MOST)[-_MOST:] if len(sizes) > _MOST else slice(None)
    return places[kept], sizes[kept]


def _component_labels(
    places: Array, indices: Array, shape: tuple[int, ...], axes: Sequence[int]
) -> Array:
    """Label the connected components of the increasing flat `places`, joined along `axes`."""
    links = [np.zeros((2, 0), int)]
    for axis in axes:
        following = places + math.prod(shape[axis + 1 :])
        nearest = np.searchsorted(places, following).clip(max=len(places) - 1)
        linked = np.flatnonzero((places[nearest] == following) & (indices[axis] + 1 < shape[axis]))
        links.append(np.array([linked, nearest[linked]]))
    ends = np.hstack(links)
    graph = coo_array((np.ones(ends.shape[1], bool), tuple(ends)), shape=(len(places),) * 2)
    return np.asarray(connected_components(graph, directed=False)[1])
