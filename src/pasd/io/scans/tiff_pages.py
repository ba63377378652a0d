"""The stored values of a TIFF's series: all at once, or page by page as they are needed."""

import math
from collections.abc import Iterator, Sequence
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
from pasd.io.scans.tiff_segments import decoded, has_lerc_masks, is_sparse

# In other kinds, such as LSM, a page cannot be decoded from its own directory alone.
_PLAIN_KINDS = ("generic", "uniform", "shaped", "imagej", "ome")


def is_accessory(series: Any) -> bool:
    return bool(series.keyframe.is_reduced or series.keyframe.is_mask)


def stored_values(
    path: Path, parts: list[Any], lazy: bool, nodata: Sequence[float | None] = ()
) -> Any:
    """`parts` are one series, or several of one page each. `nodata` is by band."""
    first = parts[0]
    shape = (len(parts), *first.shape) if parts[1:] else first.shape
    contiguous = len(parts) == 1 and first.dataoffset is not None and first.transform is None
    contiguous = contiguous and not is_sparse(first.keyframe)
    # The axes that count pages, and then those within a page.
    cuts = [n for n in range(len(shape)) if math.prod(shape[n:]) == first.keyframe.size]
    paged = bool(cuts) and math.prod(shape[: cuts[0]]) == sum(map(len, parts))
    paged = paged and first.kind in _PLAIN_KINDS and first.transform is None
    if lazy and contiguous:
        dtype = first.dtype.newbyteorder(first.parent.byteorder)
        return raw(Path(first.parent.filehandle.path), first.dataoffset, shape, dtype)
    pages = [page for part in parts for page in part] if paged and not contiguous else []
    places = [(page.parent.filehandle.path, page.offset) for page in pages]
    counts, sides = (shape[: cuts[0]], shape[cuts[0] :]) if paged else ((), shape)
    read = partial(_read_pages, places, sides, nodata=nodata)
    if lazy and paged:
        require_room(path, sides, first.dtype)
        return stack(path, np.arange(len(places)).reshape(counts), sides, first.dtype, read)
    require_room(path, shape, first.dtype, STREAM_IT if contiguous or (paged and cuts[0]) else "")
    if any(is_sparse(page) or has_lerc_masks(page.keyframe) for page in pages):
        values = np.empty((len(pages), *sides), first.dtype)
        for number, (_, page) in enumerate(read(list(range(len(pages))))):
            values[number] = page
        return values.reshape(shape)
    return np.stack([part.asarray() for part in parts]) if parts[1:] else first.asarray()


def _read_pages(
    places: list[tuple[str, int]],
    shape: tuple[int, ...],
    numbers: list[int],
    nodata: Sequence[float | None] = (),
) -> Iterator[tuple[str, Array]]:
    """By their offsets, since finding a page by its number walks through all those before it."""
    for path, run in groupby(numbers, key=lambda number: places[number][0]):
        with tifffile.TiffFile(path) as file:
            for number in run:
                file.filehandle.seek(places[number][1])
                page = tifffile.TiffPage(file, number)
                yield f"page {number + 1}", decoded(page, nodata).reshape(shape)
