"""`read` and `write`: the front door to every format."""

from collections.abc import Sequence
from dataclasses import asdict
from pathlib import Path
from typing import Any

import numpy as np

from pasd._atomic import staged
from pasd._optional import needing
from pasd._types import StrPath
from pasd.io.formats import format_to_read, format_to_write
from pasd.io.source import Refusal, Request, Source


def read(
    path: StrPath,
    *,
    variable: str | None = None,
    frames: slice | None = None,
    scale: float | None = None,
    index: Sequence[str] | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    date_format: str | None = None,
) -> Source:
    """Read an array from a file or folder. Nothing is unpickled.

    Parameters
    ----------
    variable : str, optional
        The array, series or value column to read, if the file has several.
    frames : slice, optional
        The frames of a video or folder to read.
    scale : float, optional
        A factor of at most 1 by which to shrink pictures.
    index : sequence of str, optional
        The columns of a table that become the axes.
    encoding, separator, decimal, date_format : str, optional
        How a table is written. Needed only where that is ambiguous.
    """
    path = Path(path)
    if not path.exists():
        raise FileNotFoundError(f"{path} does not exist; check the path")
    entry = format_to_read(path)
    index = [index] if isinstance(index, str) else index
    request = Request(variable, frames, scale, index, encoding, separator, decimal, date_format)
    for name, value in asdict(request).items():
        if value is not None and name not in entry.options:
            raise ValueError(f"`{name}` does not apply to {entry.name} files; leave it out")
    if frames is not None and not (isinstance(frames, slice) and (frames.step or 1) > 0):
        raise ValueError(f"`frames` must be a slice that runs forwards, not {frames!r}")
    if scale is not None and not 0 < scale <= 1:
        raise ValueError(f"`scale` must be above 0 and at most 1, not {scale}")
    try:
        with needing(entry.extra, f"reading {path.name}"):
            source: Source = entry.load().read(path, request)
    except (Refusal, MemoryError, PermissionError, ImportError):
        raise
    except Exception as error:  # each library has its own errors for a damaged file
        reason = " ".join(str(error).split()) or type(error).__name__
        raise ValueError(
            f"cannot read {path} as {entry.name}: it may be truncated or damaged ({reason}); "
            "copy or export it again"
        ) from error
    return source


def write(path: StrPath, array: Any, *, like: Source | None = None) -> None:
    """Write an array, atomically, in the format that the path's ending names.

    With `like`, the file keeps that source's meaning: affine, axes, coordinates, frame rate. Values
    that the format cannot hold are refused, never wrapped or clipped. ENVI is two files: the
    .hdr, and an .img beside it.
    """
    path = Path(path)
    if like is not None and not isinstance(like, Source):
        raise TypeError(f"`like` must be what `read` returned, not {type(like).__name__}")
    array = np.asanyarray(array)
    if array.dtype.kind not in "biufc":
        raise TypeError(f"only arrays of numbers can be written, not dtype {array.dtype}")
    if np.ma.is_masked(array):
        array = np.ma.filled(array.astype(np.result_type(array, np.float32)), np.nan)
    if like is not None and array.shape not in (like.array.shape, like.array.shape[:3]):
        raise ValueError(
            f"the array has shape {array.shape} and {like.path.name} has {like.array.shape}, "
            "so its description does not fit; leave out `like`"
        )
    with staged(path.parent) as stage:
        write_directly(stage / path.name, np.asarray(array), like)


def write_directly(path: Path, array: Any, like: Source | None, packed: bool = False) -> None:
    entry = format_to_write(path)
    with needing(entry.extra, f"writing {path.name}"):
        entry.load().write(path, array, like, packed)
