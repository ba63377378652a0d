"""What readers are asked, what they return, and how they refuse."""

import math
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import DTypeLike

from pasd.blocks.resources import OUT_OF_CORE, in_bytes, require_memory

# The most that may be held at once during a lazy read, of a format that has to be read whole.
LIMIT: ContextVar[float] = ContextVar("limit", default=math.inf)
STREAM_IT = f"check that its header is sound, or {OUT_OF_CORE}"
_CONVERT_IT = "convert it to Zarr, HDF5 or .npy, which can be read in chunks"


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """An array read from a file, and what is needed to write another like it. Made by `read`.

    Attributes
    ----------
    array : ndarray, or Dask array if read lazily
        With scale factors applied, and NaN for fill values and absent rows.
    path : Path
    format : str
    variable : str or None
        The array's name, in a file that has names.
    axes : tuple of str
        The name of each axis, or an empty tuple if the file does not say.
    labels : dict
        For some axes, by number, one label for each slice: dates, wavelengths, file names.
    """

    array: Any = field(repr=False)
    path: Path
    format: str
    variable: str | None = None
    axes: tuple[str, ...] = ()
    labels: dict[int, Sequence[Any]] = field(default_factory=dict, repr=False)
    # What `pasd info` and the report show, in words: voxel size, frame rate, units.
    _facts: dict[str, str] = field(default_factory=dict, repr=False)
    # What the format's own writer needs.
    _metadata: dict[str, Any] = field(default_factory=dict, repr=False)


@dataclass(frozen=True)
class Request:
    """The options of `read`. A reader is only given those that the table says it takes."""

    variable: str | None = None
    frames: slice | None = None
    scale: float | None = None
    index: Sequence[str] | None = None
    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    date_format: str | None = None
    lazy: bool = False


class Refusal(ValueError):
    """A reader's or writer's own message, with the cause and the remedy, to be shown as it is."""


def require_room(path: Path, shape: Iterable[int], dtype: DTypeLike, remedy: str = "") -> None:
    """Refuse, from its header alone, an array that could not be read into memory."""
    sides = tuple(map(int, shape))
    needed = 2 * math.prod(sides) * np.dtype(dtype).itemsize  # decoding usually holds a second copy
    task = f"reading {path}, of shape {sides},"
    if needed > LIMIT.get():
        raise MemoryError(
            f"{task} needs about {in_bytes(needed)} at once, and the memory limit is "
            f"{in_bytes(LIMIT.get())}; {_CONVERT_IT}"
        )
    require_memory(needed, task, remedy or f"check that its header is sound, or {_CONVERT_IT}")
