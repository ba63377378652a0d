"""Writing a Zarr array's values so that nothing is still being written after a failure.

Zarr raises the first error while it goes on with other chunks, which would make again the folder
that the caller has just cleared away.
"""

import threading
from pathlib import Path
from typing import Any

import zarr
from zarr.storage import LocalStore

from pasd.io.lazy_writing import Pieces


def fill(path: Path, name: str, stored: Any) -> None:
    store = _Stoppable(path.absolute())
    target = zarr.open_array(store, path=name, mode="r+")
    if target.metadata.zarr_format == 2 and not target.fill_value:
        # With no fill value an absent chunk is undefined. Older zarr takes none for zero.
        config: Any = {"write_empty_chunks": True}
        target = zarr.Array(zarr.AsyncArray(target.metadata, target.store_path, config))
    try:
        for region, piece in stored if isinstance(stored, Pieces) else [(..., stored)]:
            target[region] = piece
    finally:
        store.stop()


class _Stoppable(LocalStore):
    def __init__(self, *args: Any, **kwargs: Any) -> None:
        super().__init__(*args, **kwargs)
        self.changed, self.writing, self.stopped = threading.Condition(), 0, False

    async def set(self, key: str, value: Any) -> None:
        with self.changed:
            if self.stopped:
                return
            self.writing += 1
        try:
            await super().set(key, value)
        finally:
            with self.changed:
                self.writing -= 1
                self.changed.notify()

    def stop(self) -> None:
        """Wait for the writes that have begun, and drop the others."""
        with self.changed:
            self.stopped = True
            self.changed.wait_for(lambda: not self.writing)
