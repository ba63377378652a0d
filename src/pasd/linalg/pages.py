"""Work arrays whose memory goes back to the system as soon as they are freed.

glibc takes arrays of up to 32 MB from a heap for each thread, and keeps what is freed. As ranks
grow, no array fits the hole that the last one left, and the heaps reach twice what is in use.
Huge pages make a fresh mapping about as cheap as writing to it.
"""

import math
import mmap
from collections.abc import Sequence
from contextlib import suppress

import numpy as np
from numpy.typing import DTypeLike

from pasd._types import Array

_SMALL, _HUGE_PAGE, _HEAP_LIMIT = 2**19, 2**21, 2**25


def empty_off_heap(shape: Sequence[int], dtype: DTypeLike, least: int = _HUGE_PAGE) -> Array:
    """Return `np.empty`, in a memory mapping of its own if it has from `least` bytes to 32 MB."""
    count = math.prod(shape)
    size = count * np.dtype(dtype).itemsize
    if least <= size <= _HEAP_LIMIT:
        with suppress(AttributeError, OSError):  # a system without huge pages
            # Whole huge pages are aligned. The last is made of small ones if it is mostly spare.
            pages = mmap.mmap(-1, size + -size % _HUGE_PAGE, flags=mmap.MAP_PRIVATE)
            huge = min(size + size // 16, len(pages))
            pages.madvise(mmap.MADV_HUGEPAGE, 0, huge - huge % _HUGE_PAGE)
            return np.frombuffer(pages, dtype, count).reshape(shape)
    return np.empty(shape, dtype)


def moved_off_heap(part: Array) -> list[Array]:
    """Return a slab's rows of a larger array as a list, for `concatenate_freeing`.

    Parts of middling size are copied off the heap, since together they would fill the thread's.
    """
    if _SMALL <= part.nbytes < _HUGE_PAGE:
        return [np.positive(part, out=empty_off_heap(part.shape, part.dtype, _SMALL))]
    return [part]


def concatenate_freeing(parts: list[Array]) -> Array:
    """Concatenate the parts and empty the list, so that each part is freed once it is copied."""
    whole = empty_off_heap((sum(map(len, parts)), *parts[0].shape[1:]), parts[0].dtype)
    stop = len(whole)
    while parts:
        start = stop - len(parts[-1])
        whole[start:stop], stop = parts.pop(), start
    return whole
