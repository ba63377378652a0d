"""`read` and `write`: the front door to every format."""

import errno
import math
import os
import sys
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, replace
from datetime import timedelta
from functools import reduce
from numbers import Integral
from operator import or_
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd._disk.atomic import staged
from pasd._optional import needing
from pasd._types import StrPath
from pasd.blocks.ondisk import in_chunks, is_lazy, unchanging
from pasd.blocks.resources import in_bytes
from pasd.io.formats import FORMATS, Format, format_to_read, format_to_write
from pasd.io.lazy_reading import MOST_BYTES
from pasd.io.lazy_writing import in_pieces
from pasd.io.read_errors import reading
from pasd.io.request import LIMIT, Refusal, Request, require_room
from pasd.io.source import Source

_NO_ROOM = (errno.ENOSPC, errno.EDQUOT, errno.EFBIG)


def read(
    path: StrPath | Any,
    *,
    variable: str | Sequence[str] | None = None,
    frames: slice | None = None,
    scale: float | None = None,
    index: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
    period: str | int | None = None,
    step: str | timedelta | None = None,
    header: int | None = None,
    missing: str | float | Sequence[str | float] | None = None,
    lazy: bool = False,
) -> Source:
    """Read an array from a file, a folder, or a pandas Series or DataFrame. Nothing is unpickled.

    Parameters
    ----------
    variable : str or sequence of str, optional
        The array or series to read, if the file has several. For a table, its value columns,
        after the name of the sheet if a workbook has several.
    frames : slice, optional
        The frames of a video or folder to read.
    scale : float, optional
        A factor of at most 1 by which to shrink pictures.
    index : sequence of str, optional
        The columns of a table that become the axes.
    encoding, separator, decimal, date_format : str, optional
        How a table is written. Needed only where that is ambiguous.
    period : "day", "week", "year" or int, optional
        Fold a table's time into two axes: the period, and the time within it. A number counts
        rows. Absent times become gaps. `write(like=)` and `Source.to_pandas` unfold again.
    step : str or timedelta, optional
        Put each reading of a table at the nearest step, such as "30min", and average repeats.
    header : int or False, optional
        The line, counted from 1, that names a table's columns; False if none does.
    missing : number, str or sequence of them, optional
        Values that mean missing, and become NaN. Text, such as "err", is for tables only.
    lazy : bool
        Give a Dask array, whose chunks are read when they are needed. A format that cannot be
        read in chunks is read whole, if it fits the memory limit. If a file changes while the
        array still depends on it, computing the array raises an OSError.
    """
    frame = path if _is_pandas(path) else None
    path = Path(path if frame is None else type(frame).__name__)
    if frame is None and not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    entry = format_to_read(path) if frame is None else FORMATS["table"]
    if index is not None:
        index = [index] if isinstance(index, str) else list(map(str, index))
    request = Request(
        None, frames, scale, index, encoding, separator, decimal, date_format, period, step, header
    )
    if (
        header is not None
        and header is not False
        and not (isinstance(header, Integral) and header > 0)
    ):
        raise ValueError(f"`header` must be a line, counted from 1, or False, not {header!r}")
    if variable is None or isinstance(variable, str):
        request = replace(request, variable=variable)
    elif "columns" in entry.options:
        request = replace(request, columns=list(map(str, variable)))
    else:
        raise TypeError(f"`variable` must be one name for {entry.name} files, not {variable!r}")
    for name, value in asdict(request).items():
        if value is not None and name not in (*entry.options, "lazy"):
            raise ValueError(f"`{name}` does not apply to {entry.name} files; leave it out")
    if frames is not None and not (isinstance(frames, slice) and (frames.step or 1) > 0):
        raise ValueError(f"`frames` must be a slice that runs forwards, not {frames!r}")
    if scale is not None and not 0 < scale <= 1:
        raise ValueError(f"`scale` must be above 0 and at most 1, not {scale}")
    marks = [] if missing is None else np.ravel(np.array(missing, object)).tolist()
    request = replace(request, missing=marks)
    if entry.name != "table" and len(request.missing_numbers) < len(marks):
        raise ValueError(f"`missing` must be numbers for {entry.name} files, not {missing!r}")
    if not lazy:
        return _read(entry, path, frame, request)
    before = LIMIT.set(_memory_limit())
    try:
        source = _read(entry, path, frame, replace(request, lazy=True))
        if is_lazy(source.array):
            files = list(dict.fromkeys(source._files or [path]))
            return replace(source, array=unchanging(source.array, files))
        require_room(path, source.array.shape, source.array.dtype)
        return replace(source, array=in_chunks(source.array))
    finally:
        LIMIT.reset(before)


def _is_pandas(data: object) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(data, pandas.Series | pandas.DataFrame)


def _read(entry: Format, path: Path, frame: Any, request: Request) -> Source:
    if frame is not None:
        from pasd.io.tables import from_pandas

        return from_pandas(frame, path, request)
    with reading(path, entry.name), needing(entry.extra, f"reading {path.name}"):
        source: Source = entry.load().read(path, request)
    if request.missing and entry.name != "table":
        gaps, array = is_among(source.array, request.missing_numbers), source.array
        floats = array.astype(np.result_type(array.dtype, np.float32))
        return replace(source, array=np.where(gaps, floats.dtype.type(np.nan), floats))
    return source


def is_among(array: Any, values: Sequence[float]) -> Any:
    """Return where the array has one of the values.

    A float is compared at the array's precision, as 1e20 and -9999.9 are not exact in it.
    """
    with np.errstate(over="ignore"):
        own = [array.dtype.type(value) if array.dtype.kind == "f" else value for value in values]
    return reduce(or_, (array == value for value in own))


def write(path: StrPath, array: Any, *, like: Source | None = None) -> None:
    """Write an array, atomically, in the format that the path's ending names.

    With `like`, the file keeps that source's meaning: affine, axes, coordinates, frame rate. Values
    that the format cannot hold are refused, never wrapped or clipped. ENVI is two files: the
    .hdr, and an .img beside it. A Dask array is computed and written chunk by chunk.
    """
    path = Path(path)
    if like is not None and not isinstance(like, Source):
        raise TypeError(f"`like` must be what `read` returned, not {type(like).__name__}")
    if hasattr(array, "dims") and is_lazy(getattr(array, "data", None)):  # one of xarray's
        array = array.data
    array = array if is_lazy(array) else np.asanyarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"only arrays of numbers can be written, not dtype {array.dtype}")
    if is_lazy(array):
        from dask.array.utils import meta_from_array

        if np.ma.isMaskedArray(empty := meta_from_array(array)):
            array = array.map_blocks(_with_gaps, meta=_with_gaps(empty))
    elif np.ma.is_masked(array):
        array = _with_gaps(array)
    if like is not None and array.shape not in (like.array.shape, like.array.shape[:3]):
        raise ValueError(
            f"the array has shape {array.shape} and {like.path.name} has {like.array.shape}, "
            "so its description does not fit; leave out `like`"
        )
    with staged(path.parent, path.name) as stage:
        write_directly(stage / path.name, array if is_lazy(array) else np.asarray(array), like)


def write_directly(path: Path, array: Any, like: Source | None, packed: bool = False) -> None:
    as_table = like and like.format == "table" and path.suffix and path.suffix == like.path.suffix
    entry = FORMATS["table"] if as_table else format_to_write(path)
    if is_lazy(array):
        require_writable(entry, array.shape, array.dtype)
    with _needing_room(path), needing(entry.extra, f"writing {path.name}"):
        module = entry.load()
        entry.check_shape(path, array.shape, like)
        if is_lazy(array) and entry.streams and array.ndim and array.size:
            with in_pieces(array, path.parent) as pieces:
                module.write(path, pieces, like, packed)
        else:
            module.write(path, array.compute() if is_lazy(array) else array, like, packed)


def require_writable(format: Format, shape: tuple[int, ...], dtype: DTypeLike) -> None:
    """Refuse a lazy array too large for Dask, or for the memory if this format needs it whole."""
    if any(map(math.isnan, shape)):
        raise Refusal("the Dask array's shape is unknown; call its `compute_chunk_sizes` first")
    if (size := math.prod(shape) * np.dtype(dtype).itemsize) > MOST_BYTES:
        raise Refusal(
            f"an array of shape {tuple(shape)} takes {in_bytes(size)}, and at most "
            f"{in_bytes(MOST_BYTES)} can be written; work on a part of it"
        )
    needed = 2 * size  # the chunks, and then their union
    if not format.streams and needed > (limit := _memory_limit()):
        raise MemoryError(
            f"{format.name} files are written whole, which for shape {tuple(shape)} needs about "
            f"{in_bytes(needed)}, and the memory limit is {in_bytes(limit)}; "
            "use --format zarr, or in Python a path that ends in .zarr"
        )


@contextmanager
def _needing_room(path: Path) -> Iterator[None]:
    """The libraries name no file, or else the hidden one that was being written."""
    try:
        yield
    except OSError as error:
        if error.errno is None or error.errno not in _NO_ROOM:
            raise
        reason = os.strerror(error.errno).lower()
        raise OSError(
            error.errno, f"cannot write {path.name}: {reason}; make room, or choose another disk"
        ) from error


def _memory_limit() -> int:
    with needing("dask", "an array larger than memory"):
        from pasd.blocks.stateless import memory_limit
    return memory_limit()


def _with_gaps(array: Any) -> Any:
    return np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
