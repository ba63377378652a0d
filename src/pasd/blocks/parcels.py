"""Pickles whose large arrays travel beside them, so that no hop on a cluster copies those."""

import pickle
from typing import Any, NamedTuple, Self

import numpy as np
from distributed.protocol import to_serialize

from pasd._types import Array
from pasd.linalg.pages import concatenate_freeing

_LARGE = 2**16  # bytes


class Parcel(NamedTuple):
    """The pickle, and then its large buffers, all as arrays of bytes."""

    frames: list[Array]

    @classmethod
    def of(cls, value: Any) -> Self:
        buffers: list[Any] = []

        def stays_inside(buffer: pickle.PickleBuffer) -> bool:
            if large := buffer.raw().nbytes > _LARGE:
                buffers.append(buffer.raw())
            return not large

        head = pickle.dumps(value, protocol=5, buffer_callback=stays_inside)
        return cls([np.frombuffer(frame, np.uint8) for frame in (head, *buffers)])

    @property
    def nbytes(self) -> int:
        return sum(map(len, self.frames))

    def addressed(self) -> list[Any]:
        """For a message of Dask's. The scheduler passes it on unopened."""
        return list(map(to_serialize, self.frames))

    def opened(self) -> Any:
        """Frames may arrive unaligned, read-only or shared with the sender, so they are copied."""
        head, *buffers = self.frames
        copies = [concatenate_freeing([buffer]) for buffer in buffers]
        return pickle.loads(head.data, buffers=copies)
