"""What a reader returns."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from datetime import UTC, datetime
from pathlib import Path
from typing import TYPE_CHECKING, Any, NamedTuple, TypeVar

import numpy as np

from pasd._optional import needing
from pasd.io import first_release

if TYPE_CHECKING:
    from pasd.io.table.layout import Layout

_Record = TypeVar("_Record")


@dataclass(frozen=True, kw_only=True, eq=False)
class Source:
    """An array read from a file, and what is needed to write another like it. Made by `read`.

    Attributes
    ----------
    array : ndarray, or Dask array if read lazily
        With scale factors applied, and NaN for fill values and absent rows.
    path : Path
        For a pandas object, the name of its class.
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
    # What writers need: records, each of a class that one module owns. See `metadata_of`.
    _metadata: tuple[object, ...] = field(default=(), repr=False)
    # All that a lazy array depends on, if that is not `path` alone.
    _files: Sequence[Path] = field(default=(), repr=False)

    def to_pandas(self, part: Any) -> Any:
        """Unfold an array of this source's shape, such as a part of a result, into a table.

        A Series or DataFrame comes back as one with the same labels, and a table from a file as a
        DataFrame of its columns. Absent rows are added. Any other source gives a long table.
        """
        with needing("science", "to_pandas()"):
            from pasd.io.table import frames, unfolding

        part = part.astype(float).filled(np.nan) if np.ma.is_masked(part) else np.asarray(part)
        if part.shape != self.array.shape:
            raise ValueError(
                f"the part has shape {part.shape} and {self.path.name} has {self.array.shape}; "
                "give an array of that shape"
            )
        return frames.to_pandas(unfolding.Unfolded(layout_like(self, part.shape), part))

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state)
        if isinstance(old := state["_metadata"], dict):
            vars(self)["_metadata"] = first_release.records(self, old)


def metadata_of(source: Source | None, kind: type[_Record]) -> _Record | None:
    """The record of this class, if the source's reader left one."""
    records = source._metadata if source else ()
    return next((record for record in records if isinstance(record, kind)), None)


def layout_like(like: Source | None, shape: tuple[int, ...]) -> "Layout":
    """Return the source's own, if it was a table; otherwise a long table of its axes and labels."""
    from pasd.io.table.layout import Layout, long_layout

    if like and like.array.shape == shape and (own := metadata_of(like, Layout)):
        return own
    return long_layout(
        shape, *((like.axes, like.labels, like.variable) if like else ((), {}, None))
    )


class History(NamedTuple):
    """The line that a NetCDF file adds to its `history` attribute (CF conventions, 2.6.2)."""

    line: str


def with_history(source: Source, command: str) -> Source:
    """The source, such that what is written like it records this command and the time."""
    line = f"{datetime.now(UTC):%Y-%m-%dT%H:%M:%SZ}: {command}".encode(errors="replace").decode()
    return replace(source, _metadata=(*source._metadata, History(line)))
