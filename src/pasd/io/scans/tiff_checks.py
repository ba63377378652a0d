"""Whether a TIFF is whole. tifffile salvages a cut file, by dropping pages or zeroing them."""

import struct
from pathlib import Path
from typing import Any

import tifffile

from pasd.io.request import Refusal, require_bytes, require_room
from pasd.io.scans.tiff_segments import is_sparse

_DESCRIPTION = 270


def check_directories(path: Path, file: Any) -> None:
    count = len(file.pages)
    if not count or _number_at(file, file.pages.next_page_offset, file.tiff.offsetformat) != 0:
        raise Refusal(f"{path} is truncated or damaged after page {count}; copy or export it again")
    # The description, which holds the axes, is often the last thing in the file.
    first, layout = file.pages.first, file.tiff
    entries = range(_number_at(file, first.offset, layout.tagnoformat) or 0)
    starts = (first.offset + layout.tagnosize + n * layout.tagsize for n in entries)
    codes = {_number_at(file, start, f"{layout.byteorder}H") for start in starts}
    if _DESCRIPTION in codes and _DESCRIPTION not in first.tags:
        raise Refusal(f"{path} is truncated within its description; copy or export it again")


def check_data(path: Path, file: Any, series: Any) -> None:
    promised = (file.imagej_metadata or {}).get("images", 0) * series.keyframe.nbytes
    if series.keyframe.compression == tifffile.COMPRESSION.NONE and len(file.pages) == 1:
        require_bytes(path, promised, file.filehandle.size)
    if series.dataoffset is not None and not is_sparse(series.keyframe):
        require_bytes(path, series.dataoffset + series.nbytes, series.parent.filehandle.size)
        return
    require_room(path, [len(series)], object)  # the list of pages, which a header may inflate
    for n, page in enumerate(series):
        if page is None:
            raise Refusal(
                f"{path} lacks plane {n + 1} of those its header lists; "
                "put the other files of its set beside it, or export it again"
            )
        ends = map(sum, zip(page.dataoffsets, page.databytecounts, strict=False))
        require_bytes(path, max(ends, default=0), page.parent.filehandle.size)


def _number_at(file: Any, offset: int, layout: str) -> int | None:
    file.filehandle.seek(offset)
    data = file.filehandle.read(struct.calcsize(layout))
    return int(struct.unpack(layout, data)[0]) if len(data) == struct.calcsize(layout) else None
