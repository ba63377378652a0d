"""Bounded looks at arrays that may be lazy, labelled, or larger than memory."""

import math
from collections.abc import Sequence
from typing import Any

from pasd.blocks.pieces import Key as Key


def bare(array: Any) -> Any:
    """A labelled array's own values, which may still be lazy."""
    return array.data if hasattr(array, "dims") else array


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
