"""PGM and PPM, by https://netpbm.sourceforge.net/doc/pgm.html and ppm.html.

Pillow rescales their samples to a maxval of 255 or 65535, and cuts colours to 8 bits.
"""

import math
import re
from pathlib import Path

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal

_COMMENT = rb"#[^\r\n]*[\r\n]"
_NUMBER = rb"(?:\s|%b)+(\d+)" % _COMMENT
_HEADER = re.compile(rb"P([2356])%b(?:\s|%b)" % (3 * _NUMBER, _COMMENT))
HEADER_BYTES = 2**16  # room for long comments


def maxval_of(content: bytes) -> int | None:
    """The value of white, if these bytes begin a PGM or PPM."""
    return int(header[4]) if (header := _HEADER.match(content)) else None


def decode(path: Path, content: bytes) -> Array | None:
    """The stored samples, if the content is a PGM or PPM."""
    if not (header := _HEADER.match(content)):
        return None
    kind, width, height, maxval = map(int, header.groups())
    shape = (height, width, 3) if kind in (3, 6) else (height, width)
    count, stored, raster = math.prod(shape), _stored_type(maxval), content[header.end() :]
    if kind in (2, 3):
        words = re.sub(rb"#[^\r\n]*", b" ", raster).split()[:count]
        samples = np.array(words, bytes).astype(np.int64)
        if np.any((samples < 0) | (samples > maxval)):
            raise Refusal(f"{path} has values outside 0 to {maxval}, its maxval; export it again")
    else:
        samples = np.frombuffer(raster, stored, min(count, len(raster) // stored.itemsize))
    if len(samples) < count:
        raise Refusal(f"{path} is truncated after {len(samples)} values; copy or export it again")
    return samples.astype(stored.newbyteorder("=")).reshape(shape)


def encode(pixels: Array, maxval: int | None) -> bytes:
    """A raw PGM or PPM. Its maxval is that of the type, unless the given one holds every value."""
    if maxval is None or pixels.max() > maxval:
        maxval = np.iinfo(pixels.dtype).max
    header = f"P{5 if pixels.ndim == 2 else 6}\n{pixels.shape[1]} {pixels.shape[0]}\n{maxval}\n"
    return header.encode() + pixels.astype(_stored_type(maxval)).tobytes()


def _stored_type(maxval: int) -> np.dtype[np.unsignedinteger]:
    return np.dtype(">u2" if maxval > 255 else "u1")
