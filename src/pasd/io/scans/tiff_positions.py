"""Stage positions in OME-TIFF, which has no axis for them: each is an image of its own.

Every image's description gives the whole array's axes and shape, by which it is joined again.
"""

import itertools
import json
import math
import re
from pathlib import Path
from typing import Any
from xml.etree import ElementTree

import numpy as np
import tifffile

from pasd._types import Array
from pasd.io.lazy_writing import Pieces, as_type, in_order

CODES = "MR"  # tifffile's, for the tiles of a mosaic and for positions
_MARK = "One position of an array with axes {} and shape {}"
_MARKED = re.compile(_MARK.format("([A-Z]+)", r"(\[[0-9, ]+\])"))


def whole_of(file: Any) -> tuple[str, list[int]] | None:
    """The axes and shape of the array that `save` split, if it wrote this file."""
    if not file.is_ome or not (found := _MARKED.search(file.ome_metadata)):
        return None
    axes, shape = found[1], json.loads(found[2])
    images = ElementTree.fromstring(file.ome_metadata).findall("{*}Image")
    count = math.prod(side for code, side in zip(axes, shape, strict=False) if code in CODES)
    is_intact = len(file.series) == len(images) == count and len(axes) == len(shape)
    is_intact = is_intact and all(part.size * count == math.prod(shape) for part in file.series)
    return (axes, shape) if is_intact else None


def joined(stacked: Any, axes: str, shape: list[int]) -> Any:
    order = _positions_first(axes)
    whole = stacked.reshape([shape[axis] for axis in order])
    return whole.transpose(np.argsort(order).tolist())


def save(path: Path, stored: Any, axes: str, **options: Any) -> None:
    """`options` describe one position. As in `tiff.save`, tifffile only lays the file out."""
    count = sum(code in CODES for code in axes)
    mark = _MARK.format(axes, list(stored.shape))
    stored = as_type(stored, stored.dtype.newbyteorder("=")).transpose(_positions_first(axes))
    shape, metadata = stored.shape[count:], options.pop("metadata") | {"Description": mark}
    size = math.prod(shape) * stored.dtype.itemsize
    options |= {"shape": shape, "dtype": stored.dtype, "returnoffset": True}
    big = size * math.prod(stored.shape[:count]) > 2**31
    with path.open("wb") as file:
        with tifffile.TiffWriter(file, ome=True, bigtiff=big) as writer:
            rooms: list[Any] = [
                writer.write(metadata=metadata | {"Name": f"Position {number}"}, **options)
                for number in range(math.prod(stored.shape[:count]))
            ]
        runs = in_order(stored).values() if isinstance(stored, Pieces) else stored
        done = 0
        for run in runs:
            for piece in _cut(run, -done % size, size):
                file.seek(rooms[done // size][0] + done % size)
                done += file.write(piece)


def _cut(run: Array, first: int, size: int) -> list[memoryview]:
    """Its bytes, parted where one position ends and the next begins."""
    data = np.ascontiguousarray(run).reshape(-1).view(np.uint8).data
    ends = sorted({0, *range(first, len(data), size), len(data)})
    return [data[start:stop] for start, stop in itertools.pairwise(ends)]


def _positions_first(axes: str) -> list[int]:
    return sorted(range(len(axes)), key=lambda axis: axes[axis] not in CODES)
