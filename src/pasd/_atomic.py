"""Writing files so that a failure leaves either the old one or the new one, and never half."""

import os
import shutil
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from types import SimpleNamespace

import numpy as np

from pasd._types import Array, StrPath

_PREFIX = ".pasd-partial-"


@contextmanager
def staged(folder: Path, last: str = "") -> Iterator[Path]:
    """Yield an empty hidden folder; on success, move all that it holds into `folder`.

    The entry named `last` moves last, so its presence shows that the others are complete.
    """
    if not folder.is_dir():
        raise FileNotFoundError(f"the folder {folder} does not exist; create it first")
    with tempfile.TemporaryDirectory(prefix=_PREFIX, dir=folder) as temporary:
        stage, replaced = Path(temporary, "new"), Path(temporary, "old")
        stage.mkdir()
        yield stage
        entries = sorted(stage.iterdir(), key=lambda entry: entry.name == last)
        for entry in entries:
            flush(entry)
        if last:
            (folder / last).unlink(missing_ok=True)
        for entry in entries:
            target = folder / entry.name
            if entry.is_dir() and target.exists():  # a folder cannot be renamed over another
                target.rename(replaced)
                entry.rename(target)
                shutil.rmtree(replaced) if replaced.is_dir() else replaced.unlink()
            else:
                entry.replace(target)


def flush(entry: Path) -> None:
    """A full disk may only show when the data reaches it."""
    if entry.is_file():
        with entry.open("r+b") as file:
            os.fsync(file.fileno())


def save_array(path: StrPath, array: Array) -> None:
    """Write a .npy file at exactly this path, and raise if any byte is refused.

    Given a real file, NumPy writes through C's buffer and ignores a failure to empty it. Given
    only a `write` method, it calls that. Follow with `flush` if the file must outlast a crash.
    """
    with Path(path).open("wb") as file:
        np.lib.format.write_array(
            SimpleNamespace(write=file.write), np.asarray(array), allow_pickle=False
        )
