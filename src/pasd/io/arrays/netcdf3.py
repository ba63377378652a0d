"""The length that a NetCDF 3 header promises. The library pads a shorter file with zeros."""

import math
from pathlib import Path
from typing import IO

from pasd.io.request import require_bytes

# Bytes per value, by type code: byte, char, short, int, float, double, then CDF-5's own.
_SIZES = dict(enumerate((1, 1, 2, 4, 4, 8, 1, 2, 4, 8, 8), 1))


def require_whole(path: Path) -> None:
    length = path.stat().st_size
    with path.open("rb") as file:
        mark = file.read(4)
        if mark not in (b"CDF\1", b"CDF\2", b"CDF\5"):
            return
        promised = _Header(file, length, version=mark[3]).end_of_data()
    require_bytes(path, promised, length)


class _Header:
    """The number of records, then lists of dimensions, attributes and variables, all big-endian."""

    def __init__(self, file: IO[bytes], length: int, version: int) -> None:
        self.file, self.length = file, length
        self.count_bytes = 8 if version == 5 else 4
        self.offset_bytes = 4 if version == 1 else 8

    def end_of_data(self) -> int:
        records = self._count()
        if records == 256**self.count_bytes - 1:  # written as a stream, and never counted
            records = 0
        sides = [self._dimension() for _ in self._list()]
        self._skip_attributes()
        ends, slabs = [0], []
        for _ in self._list():
            self._skip(self._count())
            shape = [sides[self._count()] for _ in range(self._count())]
            self._skip_attributes()
            size = _SIZES[self._integer(4)] * math.prod(side or 1 for side in shape)
            self._count()  # the size again, but wrong beyond 4 GB
            end = self._integer(self.offset_bytes) + size
            if shape and shape[0] == 0:  # the unlimited dimension: one slab in each record
                slabs.append((end, size))
            else:
                ends.append(end)
        # Slabs are padded to four bytes, unless a record has only one.
        record = slabs[0][1] if len(slabs) == 1 else sum(size + -size % 4 for _, size in slabs)
        return max(ends + [end + (records - 1) * record for end, _ in slabs if records])

    def _dimension(self) -> int:
        self._skip(self._count())
        return self._count()

    def _skip_attributes(self) -> None:
        for _ in self._list():
            self._skip(self._count())
            self._skip(_SIZES[self._integer(4)] * self._count())

    def _list(self) -> range:
        self._integer(4)  # what it is a list of
        return range(self._count())

    def _count(self) -> int:
        return self._integer(self.count_bytes)

    def _integer(self, size: int) -> int:
        if self.file.tell() + size > self.length:
            raise EOFError("it ends within its header")
        return int.from_bytes(self.file.read(size), "big")

    def _skip(self, size: int) -> None:
        self.file.seek(min(self.file.tell() + size + -size % 4, self.length))
