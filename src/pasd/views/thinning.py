"""Bounded looks at arrays that may be lazy, labelled, or larger than memory."""

import math
import sys
from collections.abc import Sequence
from typing import Any

import numpy as np

Key = tuple[slice, ...]


def bare(array: Any) -> Any:
    """A labelled array's own values, which may still be lazy."""
    return array.data if hasattr(array, "dims") else array


def computed(pieces: Any) -> Any:
    """Nested lists, with all their lazy arrays evaluated in one pass over the chunks they share."""
    if dask := sys.modules.get("dask"):
        (pieces,) = dask.compute(pieces)
    return _as_arrays(pieces)


def spread(length: int, most: int) -> slice:
    """At most `most` evenly spaced positions, centred on the axis."""
    step = math.ceil(length / max(most, 1))
    return slice((length - 1) % step // 2, length, step)


def thinned(shape: Sequence[int], entries: int, fixed: dict[int, slice] | None = None) -> Key:
    """An even grid of at most `entries` entries, but for what the `fixed` axes need."""
    key = dict(fixed or {})
    room = entries / math.prod(len(range(shape[axis])[part]) for axis, part in key.items())
    free = sorted(set(range(len(shape))) - set(key), key=shape.__getitem__)
    for done, axis in enumerate(free):  # short axes first: what they leave goes to the long ones
        key[axis] = spread(shape[axis], int(room ** (1 / (len(free) - done))))
        room /= len(range(shape[axis])[key[axis]])
    return tuple(key[axis] for axis in range(len(shape)))


def shape_at(shape: Sequence[int], key: Key) -> tuple[int, ...]:
    return tuple(len(range(length)[part]) for length, part in zip(shape, key, strict=True))


def _as_arrays(pieces: Any) -> Any:
    return list(map(_as_arrays, pieces)) if isinstance(pieces, list) else np.asanyarray(pieces)
