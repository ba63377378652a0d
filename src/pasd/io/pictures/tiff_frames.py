"""The frames of a folder that are more than pictures: maps, or with bands, gaps or a scale."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.io.packing import Packed, Packing
from pasd.io.pictures import rasters
from pasd.io.request import Request
from pasd.io.scans import georeferencing, tiff
from pasd.io.scans.tiff_metadata import Description

_SAME_PLACE = 0.01  # of a pixel


class Raster(NamedTuple):
    """What one file says of its pixels. Its bands may come first, where a frame has them last."""

    about: Description
    packing: Packing
    shape: tuple[int, ...]

    @property
    def may_alter(self) -> bool:
        return self.about.masked or self.packing.has_gaps or self.packing.is_scaled

    @property
    def is_picture(self) -> bool:
        has_bands = self.about.axes == "SYX" or (self.about.axes == "YXS" and self.shape[2] > 4)
        return not (self.may_alter or has_bands or self.about.geo_tags)

    def at(self, sides: tuple[int, ...]) -> Description:
        """The description of the frame, which may have been shrunk to these sides."""
        about = self.about
        rows, columns = self.shape[1:] if about.axes == "SYX" else self.shape[:2]
        if sides == (rows, columns):
            return about
        tags = georeferencing.shrunk(about.geo_tags, rows / sides[0], columns / sides[1])
        layout = {key: value for key, value in about.layout.items() if "resolution" not in key}
        return replace(about, kind="plain", geo_tags=tags, layout=layout)


class Rasters(NamedTuple):
    each: list[Raster]

    @property
    def dtype(self) -> np.dtype[Any] | None:
        """The type of all frames, if any may need floats."""
        if not any(raster.may_alter for raster in self.each):
            return None
        return np.result_type(*{raster.packing.widest for raster in self.each})

    def narrowed(self, array: Array) -> Array:
        """Integers stay integers unless scaled or missing."""
        packings = [raster.packing for raster in self.each]
        if self.dtype is None or any(p.is_scaled for p in packings) or np.isnan(array).any():
            return array
        stored = np.result_type(*{packing.dtype for packing in packings})
        return (array if stored.kind in "fc" else np.rint(array)).astype(stored, copy=False)

    def caution(self, names: list[str]) -> str:
        first, *others = (raster.about.geo_tags for raster in self.each)
        for name, tags in zip(names[1:], others, strict=True):
            if not _coincide(first, tags, self.each[0].shape):
                return f"{name} and {names[0]} cover different ground; each result keeps its own"
        return ""


def survey(file: Path) -> Raster:
    return Raster(*tiff.survey(file))


def read(file: Path) -> Array:
    source = tiff.read(file, Request(variable="0"))
    frame: Array = source.array
    return np.moveaxis(frame, 0, -1) if source.axes == ("sample", "y", "x") else frame


def write(path: Path, frame: Array, like: Raster, packed: bool) -> None:
    about, packing = like.at(frame.shape[:2]), like.packing
    if frame.ndim != len(like.shape):  # a mask, which has no bands
        about, packed = Description("YX", geo_tags=about.geo_tags), False
    elif about.axes == "SYX":
        frame = np.moveaxis(frame, -1, 0)
    if packed and packing.can_pack(frame):
        tiff.store(path, frame, Packed(packing.pack(frame), packing), about)
    else:
        stored = rasters.as_pixels(path, frame, 8) if frame.dtype == bool else frame
        exact = Packed(stored, Packing(stored.dtype), as_source=False)
        tiff.store(path, frame, exact, replace(about, masked=about.masked or packing.has_gaps))


def _coincide(first: list[Any], other: list[Any], shape: tuple[int, ...]) -> bool:
    ours, theirs = map(georeferencing.affine_of, (first, other))
    if ours is None or theirs is None:
        return ours is theirs
    drift = np.abs(theirs - ours) @ [max(shape), max(shape), 0, 1]
    same_system = georeferencing.system_of(first) == georeferencing.system_of(other)
    return same_system and bool(drift.max() <= _SAME_PLACE * np.abs(ours[:2, :2]).max())
