"""Hidden temporary folders that outlive neither their use nor, for long, a killed process.

Each holds a lock while it lives. The system frees a lock however its process ends, so a folder
whose lock is free is abandoned. The file that names the owner is written once the lock is held,
and removed last; a folder without it is not touched.
"""

import os
import random
import shutil
import socket
import tempfile
import time
import weakref
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from filelock import FileLock, Timeout

from pasd._types import StrPath

_PREFIX, _LOCK, _OWNER = ".pasd-scratch-", ".lock", ".owner"
_NO_LOCKS = (OSError, NotImplementedError)  # as on some network disks
_ATTEMPTS, _PAUSE = 6, 0.05


class ScratchFolder:
    """A hidden folder in `parent`, or else among the system's temporary files.

    It goes when closed, when collected, or at exit, but never with a forked child.
    """

    def __init__(self, parent: StrPath | None, label: str = "") -> None:
        parent = Path(tempfile.gettempdir() if parent is None else parent).absolute()
        _clear_abandoned(parent)
        self.path = Path(tempfile.mkdtemp(prefix=_PREFIX + label, dir=parent))
        lock = _Lock(self.path / _LOCK, thread_local=False)
        self._finalizer = weakref.finalize(self, _close, self.path, lock, os.getpid())
        with suppress(*_NO_LOCKS):
            lock.acquire(blocking=False)
            (self.path / _OWNER).write_bytes(_this_machine())

    def close(self) -> None:
        self._finalizer()

    def __enter__(self) -> Path:
        return self.path

    def __exit__(self, *_: object) -> None:
        self.close()


@contextmanager
def claimed(folder: Path, role: str) -> Iterator[None]:
    """Be the only run that has `folder` in this role, or refuse.

    A claim is a scratch folder, because one shared lock file could never be removed safely. Each
    run makes its own and then looks for others. Two that meet both step back, for a random time.
    """
    label = f"{role}-"
    for _ in range(_ATTEMPTS):
        with ScratchFolder(folder, label) as own:
            others = (path for path in _scratch_folders(folder, label) if path.name != own.name)
            if not any(map(_is_locked, others)):
                yield
                return
        time.sleep(random.SystemRandom().uniform(0, _PAUSE))
    raise BlockingIOError(
        f"another run is using {folder} as its {role} folder; wait for it, or choose another folder"
    )


def remove(path: Path) -> None:
    """Remove as much as can be of a file or a folder; of a link, only the link."""
    with suppress(OSError):
        if path.is_dir() and not path.is_symlink():
            shutil.rmtree(path, ignore_errors=True)
        else:
            path.unlink()


class _Lock(FileLock):  # type: ignore[misc, valid-type]
    def __del__(self, *_: object) -> None:
        """Older versions of filelock would free the parent's lock from a forked child."""


def _this_machine() -> bytes:
    return os.fsencode(socket.gethostname())


def _scratch_folders(parent: Path, label: str = "") -> list[Path]:
    found = []
    with suppress(OSError):
        found = [parent / name for name in os.listdir(parent) if name.startswith(_PREFIX + label)]  # noqa: PTH208
    return [path for path in found if os.path.isfile(path / _OWNER) and not path.is_symlink()]  # noqa: PTH113


def _is_locked(path: Path) -> bool | None:
    """None if there is no telling."""
    try:
        with FileLock(path / _LOCK, blocking=False):
            return False
    except Timeout:
        return True
    except _NO_LOCKS:
        return None
    finally:
        if not os.path.lexists(path / _OWNER):  # it has just closed, and asking made it anew
            remove(path)


def _clear_abandoned(parent: Path) -> None:
    for path in _scratch_folders(parent):
        with suppress(OSError):
            # A network disk may keep each machine's locks to itself.
            if (path / _OWNER).read_bytes() == _this_machine() and _is_locked(path) is False:
                _empty(path)
                remove(path)


def _empty(path: Path) -> None:
    with suppress(OSError):
        for entry in list(path.iterdir()):
            if entry.name not in (_LOCK, _OWNER):
                remove(entry)


def _close(path: Path, lock: _Lock, maker: int) -> None:
    if os.getpid() == maker:
        _empty(path)
        remove(path / _OWNER)
        with suppress(OSError):
            lock.release()
        remove(path)
