"""Folders of pictures, in natural order: frame2 comes before frame10."""

import re
from collections.abc import Iterator
from functools import partial
from pathlib import Path

import tifffile

from pasd._types import Array
from pasd.io.formats import FORMATS, has_tiff_frames, suffix_of, visible_files
from pasd.io.lazy_writing import frames_of
from pasd.io.pictures import image, rasters
from pasd.io.read_errors import reading
from pasd.io.scans import tiff
from pasd.io.source import Refusal, Request, Source

_TIFFS = FORMATS["tiff"].suffixes


def read(path: Path, request: Request) -> Source:
    endings = (*FORMATS["image"].suffixes, *_TIFFS)
    files = sorted((f for f in visible_files(path) if suffix_of(f) in endings), key=_natural)
    if not files:
        raise Refusal(f"{path} holds no pictures or DICOM files; name a data file in it instead")
    files = [files[number] for number in rasters.chosen(path, len(files), request.frames)]
    frames = partial(_read_frames, path.absolute(), [file.name for file in files], request.scale)
    array = rasters.clip(path, range(len(files)), frames, request.lazy)
    return Source(
        array=array,
        path=path,
        format="frames",
        axes=("frame", *rasters.PICTURE_AXES)[: array.ndim],
        labels={0: [file.name for file in files]},
        _files=files,
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    """TIFF frames if the source had them, and otherwise PNG, under the source's names."""
    names = [f"{number:0{len(str(len(array)))}}" for number in range(len(array))]
    if like and like.format == "frames":
        stems = [Path(name).stem for name in like.labels[0]]
        names = stems if len(set(stems)) == len(stems) else list(like.labels[0])
    as_tiff = like is not None and has_tiff_frames(like)
    if array.dtype == bool or not as_tiff:
        array = rasters.as_pixels(path, array, 16)
    path.mkdir()
    for name, frame in zip(names, frames_of(array), strict=True):
        if as_tiff:
            colour = frame.ndim == 3 and frame.shape[2] > 2
            tiff.save(path / f"{name}.tif", frame, photometric="rgb" if colour else None)
        else:
            image.write(path / f"{name}.png", frame, None, packed)


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    rasters.check_pictures(path, shape, clip=True, channels=(1, 2, 3, 4))


def _read_frames(
    folder: Path, names: list[str], scale: float | None, numbers: list[int]
) -> Iterator[tuple[str, Array]]:
    return ((names[n], rasters.shrunk(_read_frame(folder / names[n]), scale)) for n in numbers)


def _read_frame(file: Path) -> Array:
    with reading(file, "a frame", "remove or replace it"):
        frame = tifffile.imread(file) if suffix_of(file) in _TIFFS else image.read_picture(file)
    if frame.ndim > 3 or (frame.ndim == 3 and frame.shape[2] > 4) or frame.ndim < 2:
        raise Refusal(f"{file} has shape {frame.shape} and is not one picture; name it alone")
    return frame


def _natural(file: Path) -> list[str | int]:
    parts = re.split(r"([0-9]+)", file.name.casefold())
    return [int(part) if k % 2 else part for k, part in enumerate(parts)]
