"""What the formats of pictures share: axes, shrinking, and the values that they can hold."""

from collections.abc import Iterable, Sequence
from fractions import Fraction
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from PIL import Image

from pasd._types import Array
from pasd.blocks.resources import OUT_OF_CORE
from pasd.io.lazy_reading import ReadFrames, require_alike, stack
from pasd.io.lazy_writing import anywhere, as_type, mapped
from pasd.io.request import Refusal, require_room

PICTURE_AXES = ("y", "x", "channel")
CLIP_AXES = ("time", *PICTURE_AXES)


class Timing(NamedTuple):
    rate: Fraction | float  # frames a second
    durations: Sequence[float] = ()  # in milliseconds, where each frame has its own
    pixel_aspect: Fraction = Fraction(1)  # width over height

    def facts(self) -> dict[str, str]:
        return {"frame rate": f"{float(self.rate):.4g} per second"}


def shrunk_shape(shape: Sequence[int], scale: float | None) -> tuple[int, ...]:
    return (*(max(round(side * (scale or 1)), 1) for side in shape[:2]), *shape[2:])


def shrunk(picture: Array, scale: float | None) -> Array:
    """Average over each new pixel's area, and keep the type."""
    height, width = shrunk_shape(picture.shape, scale)[:2]
    if (height, width) == picture.shape[:2]:
        return picture
    planes = np.moveaxis(np.atleast_3d(picture), 2, 0).astype(np.float32)
    small = [Image.fromarray(p).resize((width, height), Image.Resampling.BOX) for p in planes]
    joined = np.dstack(list(map(np.asarray, small))).reshape(height, width, *picture.shape[2:])
    return (joined if picture.dtype.kind == "f" else np.rint(joined)).astype(picture.dtype)


def chosen(path: Path, count: int, frames: slice | None) -> range:
    numbers = range(count)[frames or slice(None)]
    if not numbers:
        raise Refusal(f"{path} has {count} frames, and none is in the range; change `frames`")
    return numbers


def stacked(path: Path, count: int, frames: Iterable[tuple[str, Array]]) -> Array:
    """Up to `count` named frames as one array, refused as soon as the first shows it too large."""
    stack, first, length = np.empty(0), "", 0
    for length, (name, frame) in enumerate(frames, 1):
        if length == 1:
            remedy = "read a part of it with `frames`, or shrink it with `scale`"
            remedy += "" if path.suffix.lower() == ".gif" else f", or {OUT_OF_CORE}"
            require_room(path, (count, *frame.shape), frame.dtype, remedy)
            stack, first = np.empty((count, *frame.shape), frame.dtype), name
        require_alike(path, name, frame, first, stack.shape[1:], stack.dtype)
        stack[length - 1] = frame
    if not length:
        raise Refusal(f"{path} has no frame that can be decoded; copy or export it again")
    return stack[:length]


def clip(path: Path, numbers: range, read: ReadFrames, lazy: bool) -> Any:
    """The frames with these numbers, as one array."""
    if not lazy or not numbers:
        return stacked(path, len(numbers), read(list(numbers)))
    first = stacked(path, 1, read([numbers[0]]))[0]
    return stack(path, np.array(numbers), first.shape, first.dtype, read)


def check_pictures(path: Path, shape: Sequence[int], clip: bool, channels: Sequence[int]) -> None:
    sides = shape[clip:]
    if len(sides) != 2 and not (len(sides) == 3 and sides[2] in channels):
        kind = "frames" if clip else "a picture"
        raise Refusal(
            f"{path.suffix or 'a folder'} holds {kind}, grey or with colours last, and the shape "
            f"is {tuple(shape)}; choose another format, such as .tif or .npy"
        )


def as_pixels(path: Path, array: Array, bits: int) -> Any:
    """The array as unsigned integers of 8 bits, or of up to `bits`. A mask becomes 0 and 255."""
    if array.dtype == bool:
        return mapped(lambda piece, _: piece.view(np.uint8) * np.uint8(255), array, np.uint8)
    if array.dtype == np.uint8 or (array.dtype == np.uint16 and bits == 16):
        return array
    top = 2**bits - 1
    if array.dtype.kind == "c" or anywhere(
        lambda piece: (piece < 0) | (piece > top) | (np.floor(piece) != piece), array
    ):
        raise Refusal(
            f"{path.suffix or 'a folder of frames'} holds whole numbers from 0 to {top}, and the "
            "array has others; round and clip it first, or choose a format such as .tif or .npy"
        )
    return as_type(array, np.uint16 if anywhere(lambda piece: piece > 255, array) else np.uint8)
