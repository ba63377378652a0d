"""Noticing that a file or folder is no longer what it was, without reading it."""

import os
import platform
from pathlib import Path
from stat import S_ISDIR
from typing import NamedTuple


class _Status(NamedTuple):
    inode: int
    size: int
    modified: int


class Stamp:
    """The status of a path. Of a folder it is only the identity; `Listing` looks inside."""

    def __init__(self, path: Path) -> None:
        self.path, self._host = path.absolute(), platform.node()
        self._status = _status(self.path)

    def check(self) -> None:
        if not self._same(self._status, _status(self.path)):
            raise self._changed()

    def _same(self, before: _Status | None, now: _Status | None) -> bool:
        if before is None or now is None:
            return before is now
        # Machines that share a disk need not agree on its inode numbers.
        return before == now if platform.node() == self._host else before[1:] == now[1:]

    def _changed(self) -> OSError:
        return OSError(
            f"{self.path} was changed, replaced or removed after it was opened, and this lazy "
            "array still reads from it; read it again, and compute or write all that you need "
            "before you overwrite an input"
        )


class Listing(Stamp):
    """The status of a path and of each file below it. A new file is a change too."""

    def __init__(self, path: Path) -> None:
        super().__init__(path)
        self._files = {name: _status(name) for name in self._names()}

    def check(self) -> None:
        super().check()
        names = {*self._files, *self._names()}
        if not all(self._same(self._files.get(name), _status(name)) for name in names):
            raise self._changed()

    def _names(self) -> list[str]:
        """Hidden folders are left out: they hold what is still being written, not data."""
        names = []
        for folder, folders, files in os.walk(self.path):
            folders[:] = [name for name in folders if not name.startswith(".")]
            names += [os.path.join(folder, name) for name in files]  # noqa: PTH118
        return names


def _status(path: Path | str) -> _Status | None:
    try:
        found = Path(path).stat()
    except (FileNotFoundError, NotADirectoryError):
        return None
    if S_ISDIR(found.st_mode):
        return _Status(found.st_ino, 0, 0)
    return _Status(found.st_ino, found.st_size, found.st_mtime_ns)
