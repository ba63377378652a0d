"""A new HDF5 file whose failed writes reach the caller, and never the library.

After a failed write, HDF5 cannot close the file, and crashes the process when it tries again.
"""

import io
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import h5py


@contextmanager
def created(path: Path, **options: Any) -> Iterator[tuple[h5py.File, Callable[[], None]]]:
    """The file, and a function that raises the first failure so far. Leaving raises it too."""
    with _Uncomplaining(path, "w+") as raw:
        try:
            with h5py.File(raw, "w", **options) as file:
                yield file, raw.check
        finally:
            raw.check()


class _Uncomplaining(io.FileIO):
    failure: OSError | None = None

    def write(self, data: Any) -> int:
        whole = rest = memoryview(data).cast("B")
        try:
            while rest and not self.failure:
                rest = rest[super().write(rest) :]
        except OSError as error:
            self.failure = error.with_traceback(None)  # whose frames hold the library's buffer
        return len(whole)

    def truncate(self, size: int | None = None) -> int:
        try:
            return super().truncate(size)
        except OSError as error:
            self.failure = self.failure or error
            return size or 0

    def check(self) -> None:
        if self.failure:
            raise self.failure
