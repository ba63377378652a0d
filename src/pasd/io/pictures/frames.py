"""Folders of pictures, in natural order: frame2 comes before frame10."""

import warnings
from collections.abc import Callable, Iterator
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple, TypeVar

import tifffile

from pasd._types import Array
from pasd.io.formats import FORMATS, FRAME_SUFFIXES, files_of, has_tiff_frames, suffix_of
from pasd.io.lazy_writing import frames_of
from pasd.io.pictures import image, rasters, tiff_frames
from pasd.io.pictures.tiff_frames import Rasters
from pasd.io.read_errors import reading
from pasd.io.request import Refusal, Request
from pasd.io.scans import tiff, tiff_masks, tiff_sidecars
from pasd.io.source import Source, metadata_of

_TIFFS = FORMATS["tiff"].suffixes
_Read = TypeVar("_Read")


class Renderings(NamedTuple):
    each: list[image.Rendering]


def read(path: Path, request: Request) -> Source:
    files = files_of(path, FRAME_SUFFIXES)
    if not files:
        raise Refusal(
            f"{path} holds no pictures, DICOM or NetCDF files; name a data file in it instead"
        )
    files = [files[number] for number in rasters.chosen(path, len(files), request.frames)]
    names, maps = [file.name for file in files], _survey(files)
    one = partial(_read_raster, maps.dtype) if maps else _read_picture
    frames = partial(_read_frames, one, path.absolute(), names, request.scale)
    array = rasters.clip(path, range(len(files)), frames, request.lazy)
    axes, labels, facts = ("frame", *rasters.PICTURE_AXES), {0: names}, {}
    own = maps or _renderings(files)
    if isinstance(own, Renderings):
        facts = max(own.each, key=lambda shown: shown.maxval or 0).facts()
    if maps:
        first = maps.each[0].about
        array, facts = array if request.lazy else maps.narrowed(array), first.facts()
        if array.ndim == 4 and len(bands := first.labels().get("S", [])) == array.shape[3]:
            labels[3] = bands
        if caution := maps.caution(names):
            facts["caution"] = caution
            warnings.warn(caution, stacklevel=1)
    return Source(
        array=array,
        path=path,
        format="frames",
        axes=axes[: array.ndim],
        labels=dict(labels),
        _facts=facts,
        _metadata=(own,) if own else (),
        _files=[*files, *(side for file in files if maps for side in _sidecars(file))],
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    """PNG under the source's names, unless it had TIFFs, or a maxval that PNG cannot state."""
    names = [f"{number:0{len(str(len(array)))}}" for number in range(len(array))]
    if like and like.format == "frames":
        stems = [Path(name).stem for name in like.labels[0]]
        names = stems if len(set(stems)) == len(stems) else list(like.labels[0])
    as_tiff, maps = like is not None and has_tiff_frames(like), metadata_of(like, Rasters)
    own = metadata_of(like, Renderings) if array.dtype != bool else None
    if not maps and (array.dtype == bool or not as_tiff):
        array = rasters.as_pixels(path, array, 16)
    path.mkdir()
    for number, (name, frame) in enumerate(zip(names, frames_of(array), strict=True)):
        shown = own.each[number] if own else image.Rendering()
        if maps:
            tiff_frames.write(path / f"{name}.tif", frame, maps.each[number], packed)
        elif as_tiff:
            colour = frame.ndim == 3 and frame.shape[2] > 2
            tiff.save(
                path / f"{name}.tif",
                frame,
                photometric="rgb" if colour else None,
                iccprofile=shown.profile_for(frame),
            )
        elif shown.maxval not in (None, 255, 65535):
            image.save(path / f"{name}.{'pgm' if frame.ndim == 2 else 'ppm'}", frame, shown)
        else:
            image.save(path / f"{name}.png", frame, shown)


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    rasters.check_pictures(path, shape, clip=True, channels=(1, 2, 3, 4))


def _sidecars(file: Path) -> list[Path]:
    return [*filter(None, [tiff_masks.sidecar(file)]), *tiff_sidecars.files(file)]


def _survey(files: list[Path]) -> Rasters | None:
    """What each file says of itself, unless they are plain pictures."""
    if not all(suffix_of(file) in _TIFFS for file in files):
        return None
    each = [_as_frame(tiff_frames.survey, file) for file in files]
    if all(raster.is_picture for raster in each):
        return None
    for file, raster in zip(files, each, strict=True):
        if raster.about.axes not in ("YXS", "SYX"):
            _require_picture(file, raster.shape)
    return Rasters(each)


def _renderings(files: list[Path]) -> Renderings | None:
    distinct: dict[image.Rendering, image.Rendering] = {}  # so that a profile is held once
    each = (_as_frame(_rendering, file) for file in files)
    shared = [distinct.setdefault(one, one) for one in each]
    return Renderings(shared) if any(map(any, distinct)) else None


def _rendering(file: Path) -> image.Rendering:
    if suffix_of(file) not in _TIFFS:
        return image.rendering(file)
    with tifffile.TiffFile(file) as opened:
        return image.Rendering(opened.pages.first.iccprofile)


def _read_frames(
    read: Callable[[Path], Array],
    folder: Path,
    names: list[str],
    scale: float | None,
    numbers: list[int],
) -> Iterator[tuple[str, Array]]:
    frames = (_as_frame(read, folder / names[n]) for n in numbers)
    return (
        (names[n], rasters.shrunk(frame, scale)) for n, frame in zip(numbers, frames, strict=True)
    )


def _as_frame(read: Callable[[Path], _Read], file: Path) -> _Read:
    with reading(file, "a frame", "remove or replace it"):
        return read(file)


def _read_raster(dtype: Any, file: Path) -> Array:
    frame = tiff_frames.read(file)
    return frame if dtype is None else frame.astype(dtype, copy=False)


def _read_picture(file: Path) -> Array:
    frame = tifffile.imread(file) if suffix_of(file) in _TIFFS else image.read_picture(file)
    _require_picture(file, frame.shape)
    return frame


def _require_picture(file: Path, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3) or shape[2:] > (4,):
        raise Refusal(f"{file} has shape {shape} and is not one picture; name it alone")
