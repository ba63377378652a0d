"""The stored values of a TIFF's series: all at once, or page by page as they are needed."""

import math
from collections.abc import Iterator
from functools import partial
from itertools import groupby
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pasd._types import Array
from pasd.blocks.ondisk import raw
from pasd.io.lazy_reading import stack
from pasd.io.request import STREAM_IT, require_room

# In other kinds, such as LSM, a page cannot be decoded from its own directory alone.
_PLAIN_KINDS = ("generic", "uniform", "shaped", "imagej", "ome")


def is_accessory(series: Any) -> bool:
    return bool(series.keyframe.is_reduced or series.keyframe.is_mask)


def stored_values(path: Path, parts: list[Any], lazy: bool) -> Any:
    """`parts` are one series, or several of one page each."""
    first = parts[0]
    shape = (len(parts), *first.shape) if parts[1:] else first.shape
    contiguous = len(parts) == 1 and first.dataoffset is not None and first.transform is None
    # The axes that count pages, and then those within a page.
    cuts = [n for n in range(len(shape)) if math.prod(shape[n:]) == first.keyframe.size]
    paged = bool(cuts) and math.prod(shape[: cuts[0]]) == sum(map(len, parts))
    paged = paged and first.kind in _PLAIN_KINDS and first.transform is None
    if lazy and contiguous:
        dtype = first.dtype.newbyteorder(first.parent.byteorder)
        return raw(Path(first.parent.filehandle.path), first.dataoffset, shape, dtype)
    if lazy and paged:
        counts, sides = shape[: cuts[0]], shape[cuts[0] :]
        require_room(path, sides, first.dtype)
        places = [(page.parent.filehandle.path, page.offset) for part in parts for page in part]
        numbers = np.arange(len(places)).reshape(counts)
        return stack(path, numbers, sides, first.dtype, partial(_read_pages, places, sides))
    require_room(path, shape, first.dtype, STREAM_IT if contiguous or (paged and cuts[0]) else "")
    return np.stack([part.asarray() for part in parts]) if parts[1:] else first.asarray()


def _read_pages(
    places: list[tuple[str, int]], shape: tuple[int, ...], numbers: list[int]
) -> Iterator[tuple[str, Array]]:
    """By their offsets, since finding a page by its number walks through all those before it."""
    for path, run in groupby(numbers, key=lambda number: places[number][0]):
        with tifffile.TiffFile(path) as file:
            for number in run:
                file.filehandle.seek(places[number][1])
                yield f"page {number + 1}", tifffile.TiffPage(file, number).asarray().reshape(shape)
