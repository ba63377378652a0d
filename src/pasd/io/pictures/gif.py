"""Animated GIF, through imageio and Pillow."""

import itertools
from io import BytesIO
from pathlib import Path

import imageio.v3 as iio
import numpy as np
from PIL import Image

from pasd._types import Array
from pasd.io.pictures import rasters
from pasd.io.request import Refusal, Request
from pasd.io.source import Source, metadata_of

_TRAILER = b";"
_SCREEN_BYTES, _FLAGS = 13, 10  # the header that precedes the global palette, and a byte of it
_IN_RGB = {"mode": "RGB"}


def read(path: Path, request: Request) -> Source:
    with Image.open(path, formats=("GIF",)) as header:
        count = getattr(header, "n_frames", 1)
    if not path.read_bytes().rstrip(b"\0\r\n").endswith(_TRAILER):
        raise Refusal(f"{path} is truncated after {count} frames; copy or export it again")
    numbers = rasters.chosen(path, count, request.frames)
    with iio.imopen(path, "r", plugin="pillow") as file:
        frames = ((f"frame {n}", file.read(index=n, **_IN_RGB)) for n in numbers)
        shrunk = ((name, rasters.shrunk(frame, request.scale)) for name, frame in frames)
        array = rasters.stacked(path, len(numbers), shrunk)
        durations = [file.metadata(index=n).get("duration") or 100 for n in range(count)]
    shown = [sum(durations[n : n + numbers.step]) for n in numbers]
    if count == 1:
        return Source(array=array[0], path=path, format="gif", axes=rasters.PICTURE_AXES)
    timing = rasters.Timing(1000 / float(np.mean(shown)), shown)
    return Source(
        array=array,
        path=path,
        format="gif",
        axes=rasters.CLIP_AXES,
        labels={0: list(numbers)},
        _facts=timing.facts(),
        _metadata=(timing,),
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    timing = metadata_of(like, rasters.Timing) or rasters.Timing(10)
    still = array.ndim == 2 or (like is not None and like.axes == rasters.PICTURE_AXES)
    array = array[None] if still else array
    rasters.check_pictures(path, array.shape, clip=True, channels=(3,))
    # GIF counts hundredths of a second. Rounding the times keeps the errors from adding up.
    uneven = np.diff(np.round(np.cumsum([0, *timing.durations]), -1)).clip(10).tolist()
    durations = uneven or itertools.repeat(float(1000 / timing.rate))
    frames = (Image.fromarray(frame).quantize() for frame in rasters.as_pixels(path, array, 8))
    # Frame by frame, as `Image.save` merges equal neighbours, which masks and backgrounds have.
    with path.open("wb") as file:
        for number, (frame, duration) in enumerate(zip(frames, durations, strict=False)):
            file.write(_encoded(frame, duration, first=not number))
        file.write(_TRAILER)


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    rasters.check_pictures(path, shape, clip=len(shape) > 2, channels=(3,))


def _encoded(frame: Image.Image, duration: float, first: bool) -> bytes:
    """A GIF of this frame with its own palette, less the trailer; if not `first`, less the head."""
    options = {"include_color_table": True, "interlace": False} | ({"loop": 0} if first else {})
    frame.save(file := BytesIO(), "GIF", duration=duration, optimize=False, **options)
    content = file.getvalue()
    palette_bytes = 3 * (2 << (content[_FLAGS] & 7)) if content[_FLAGS] & 0x80 else 0
    return content[0 if first else _SCREEN_BYTES + palette_bytes : -len(_TRAILER)]
