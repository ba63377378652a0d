"""Arrays too large even for Dask, whose graph would fill the memory before a value was read.

A file of a few kilobytes can declare one, since chunks that were never written take no room.
"""

import math
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import Any, NoReturn

from pasd.blocks.ondisk import Reopened, in_chunks
from pasd.blocks.resources import in_bytes
from pasd.io.source import Refusal

MOST_BYTES = 32 * 10**12  # a million chunks


def bounded(path: Path, stored: Any, chunked: Callable[[Any], Any]) -> Any:
    """`chunked(stored)`, or past the limit one chunk of that shape and type, never to be read."""
    size = math.prod(stored.shape) * stored.dtype.itemsize
    if size <= MOST_BYTES:
        return chunked(stored)
    message = (
        f"{path} holds an array of {in_bytes(size)}, and at most {in_bytes(MOST_BYTES)} can be "
        "read; check that its header is sound, or save a part of it in another file"
    )
    return in_chunks(Reopened(stored.shape, stored.dtype, partial(_refuse, message)), stored.shape)


def _refuse(message: str, region: Any) -> NoReturn:
    raise Refusal(message)
