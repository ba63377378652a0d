"""What readers are asked, and how they refuse."""

import math
from collections.abc import Iterable, Sequence
from contextvars import ContextVar
from dataclasses import dataclass
from datetime import timedelta
from pathlib import Path

import numpy as np
from numpy.typing import DTypeLike

from pasd.blocks.resources import OUT_OF_CORE, in_bytes, require_memory

# The most that may be held at once during a lazy read, of a format that has to be read whole.
LIMIT: ContextVar[float] = ContextVar("limit", default=math.inf)
STREAM_IT = f"check that its header is sound, or {OUT_OF_CORE}"
_CONVERT_IT = "convert it to Zarr, HDF5 or .npy, which can be read in chunks"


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
    period: str | int | None = None
    step: str | timedelta | None = None
    header: int | None = None  # a line from 1, or False
    missing: Sequence[str | float] | None = None
    columns: Sequence[str] | None = None  # a `variable` of several names
    lazy: bool = False

    @property
    def missing_texts(self) -> frozenset[str]:
        return frozenset(mark.strip() for mark in self.missing or () if isinstance(mark, str))

    @property
    def missing_numbers(self) -> list[float]:
        """Those of `missing` that are numbers, or spell one."""
        return [float(mark) for mark in self.missing or () if spells_a_number(mark)]

    @property
    def folds(self) -> bool:
        return self.period is not None or self.step is not None

    @property
    def by_calendar(self) -> bool:
        return isinstance(self.period, str) or self.step is not None


class Refusal(ValueError):
    """A reader's or writer's own message, with the cause and the remedy, to be shown as it is."""


class Unreadable(Refusal):
    """A table that was parsed, but gives no array. `facts` are what was found, in words."""

    def __init__(self, message: str, facts: dict[str, str] | None = None) -> None:
        super().__init__(message)
        self.facts = facts or {}


def spells_a_number(mark: str | float) -> bool:
    try:
        float(mark)
    except ValueError:
        return False
    return True


def require_bytes(culprit: Path | str, promised: int, held: int) -> None:
    if promised > held:
        raise Refusal(
            f"{culprit} is truncated: its header promises {promised:,} bytes and it holds at most "
            f"{held:,}; copy or export it again"
        )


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
