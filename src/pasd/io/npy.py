"""NumPy's .npy."""

from pathlib import Path

import numpy as np

from pasd._types import Array
from pasd.io.source import Request, Source


def read(path: Path, request: Request) -> Source:
    # Mapping checks the header against the file's length, refuses pickles and allocates nothing.
    return Source(array=np.lib.format.open_memmap(path, mode="r"), path=path, format="npy")


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    with path.open("wb") as file:
        np.save(file, array, allow_pickle=False)
