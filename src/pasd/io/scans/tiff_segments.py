"""Pages whose strips or tiles tifffile does not decode as GDAL does: absent ones, and LERC's."""

from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np
import tifffile

from pasd._types import Array
from pasd.io.packing import Packing

_UNASSOCIATED_ALPHA = 2


def is_sparse(page: Any) -> bool:
    return 0 in page.databytecounts and page.keyframe.size > 0


def has_lerc_masks(page: Any) -> bool:
    """LERC keeps NaN, and an alpha of only 0 and 255, as a mask, which tifffile drops."""
    if page.compression != tifffile.COMPRESSION.LERC or page.predictor != 1:
        return False
    has_alpha = page.dtype == np.uint8 and page.extrasamples[-1:] == (_UNASSOCIATED_ALPHA,)
    return bool(page.dtype.kind == "f" or has_alpha)


def decoded(page: Any, nodata: Sequence[float | None]) -> Any:
    """An absent segment holds its band's `nodata`, or else 0: GDAL leaves out those that do."""
    if not (is_sparse(page) or has_lerc_masks(page)):
        return page.asarray()
    values = np.zeros(page.shaped, page.dtype)  # planes, depth, rows, columns, samples
    for band, fill in enumerate(nodata):
        for mark in Packing(page.dtype, fills=() if fill is None else (fill,)).marks:
            plane, sample = divmod(band, page.shaped[-1])
            values[plane, ..., sample] = mark
    segments = _lerc_segments(page) if has_lerc_masks(page) else page.segments()
    for segment, (plane, z, y, x, _), (depth, rows, columns, _) in segments:
        if segment is not None:
            room = values[plane, z : z + depth, y : y + rows, x : x + columns]
            room[...] = segment[tuple(map(slice, room.shape))]
    return values


def _lerc_segments(page: Any) -> Iterator[tuple[Array, Any, Any]]:
    """Like `page.segments()`, without the absent ones."""
    from imagecodecs import lerc_decode

    for data, index in page.parent.filehandle.read_segments(page.dataoffsets, page.databytecounts):
        if data is None:
            continue
        _, start, (depth, _, columns, samples) = place = page.decode(None, index)
        values, valid = lerc_decode(data, masks=True)
        values = values.view(page.dtype.newbyteorder(page.parent.byteorder))
        valid = np.True_ if valid is None else valid
        if depth > 1 or valid.ndim < 3:
            valid = np.broadcast_to(valid, values.shape[: 3 if depth > 1 else 2])
        else:  # samples whose gaps differ are stored one after another
            values, valid = np.moveaxis(values, 0, -1), np.moveaxis(valid, 0, -1)
        values[~valid] = np.nan if page.dtype.kind == "f" else 0
        if page.dtype == np.uint8 and values.size == valid.size * (samples - 1):
            values = np.dstack([values, valid * np.uint8(255)])
        yield values.reshape(depth, -1, columns, samples), start, place[2]
