"""TIFF, OME-TIFF, ImageJ stacks, LSM and GeoTIFF, through tifffile."""

from collections import Counter
from dataclasses import replace
from io import BytesIO
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pasd._types import Array
from pasd.io.exact_types import USUAL_DTYPES, exactly_as, require_exact
from pasd.io.lazy_writing import as_type, write_raw
from pasd.io.packing import Packed, Packing, packed_like
from pasd.io.request import Refusal, Request
from pasd.io.scans import envi, georeferencing, tiff_masks, tiff_positions, tiff_sidecars
from pasd.io.scans.tiff_checks import check_data, check_directories
from pasd.io.scans.tiff_metadata import Description, describe, describe_cube, packing_of
from pasd.io.scans.tiff_pages import is_accessory, stored_values
from pasd.io.source import Source, metadata_of

_OME_DTYPES = ("u1", "i1", "u2", "i2", "u4", "i4", "f4", "f8", "c8", "c16")
_IMAGEJ_DTYPES = ("u1", "u2", "f4")
_BANDS = ("band", "bands", "wavelength", "wavelengths")
_OME_AXES = "TZCYX"
_PLANES = {None: "YX", tifffile.PLANARCONFIG.CONTIG: "YXS", tifffile.PLANARCONFIG.SEPARATE: "SYX"}
_CODES = {"T": "time", "Z": "z", "C": "channel", "Y": "y", "X": "x", "S": "sample", "I": "page"}


def read(path: Path, request: Request) -> Source:
    # Left to itself, tifffile takes the size of every page from a few of them.
    with tifffile.TiffFile(path, is_uniform=False) as file:
        check_directories(path, file)
        whole = tiff_positions.whole_of(file) if request.variable is None else None
        name, parts = (None, file.series) if whole else _choose(path, file, request.variable)
        first = parts[0]
        for part in parts:
            check_data(path, file, part)
        # The planes of an OME-TIFF may be in the other files of its set.
        pages: Any = (page for part in parts if part.is_multifile for page in part)
        files = [
            path,
            *tiff_sidecars.files(path),
            *(Path(page.parent.filehandle.path) for page in pages),
        ]
        description = describe(file, first, ("I" if parts[1:] else "") + first.axes)
        description = tiff_sidecars.amended(description, path, first.keyframe.imagelength)
        stored = stored_values(path, parts, request.lazy, description.band_nodata)
        if whole:
            stored, description.axes = tiff_positions.joined(stored, *whole), whole[0]
            description.by_position = True
        values = Packed(stored, packing_of(stored.dtype, stored.shape, description))
        array = values.unpack(path)
        if tiff_masks.has_mask(path, file, parts, description):
            array = tiff_masks.masked(array, stored, path, file, parts, description)
            description.masked = True
            files += filter(None, [tiff_masks.sidecar(path)])
    facts, codes = description.facts(), description.axes
    if values.fill is not None:
        facts["no data"] = f"{values.fill:g}"
    axes = [_CODES.get(code) or tifffile.TIFF.AXES_NAMES.get(code, "other") for code in codes]
    labels: dict[int, Any] = {}
    for code, names in description.labels().items():
        if code in codes and len(names) == stored.shape[codes.index(code)]:
            labels[codes.index(code)] = names
    return Source(
        array=array,
        path=path,
        format="tiff",
        variable=name,
        axes=tuple(f"{axis}{n}" if axes.count(axis) > 1 else axis for n, axis in enumerate(axes)),
        labels=labels,
        _facts=facts,
        _metadata=(description, values),
        _files=files,
    )


def survey(path: Path) -> tuple[Description, Packing, tuple[int, ...]]:
    """What the header says of the first series, and its shape."""
    with tifffile.TiffFile(path, is_uniform=False) as file:
        if not file.series:
            check_directories(path, file)
        _, (first,) = _choose(path, file, "0")
        about = describe(file, first, first.axes)
        about = tiff_sidecars.amended(about, path, first.keyframe.imagelength)
        about.masked |= tiff_masks.has_mask(path, file, [first], about)
        return about, packing_of(first.dtype, first.shape, about), first.shape


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) < 2:
        raise Refusal(f"TIFF needs two axes or more, not shape {shape}; write .npy instead")


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    store(
        path, array, packed_like(path, array, like, packed, "tiff"), _description_for(array, like)
    )


def store(path: Path, array: Array, values: Packed, about: Description) -> None:
    """Write `values`, which are the array as it is to be stored."""
    kind = "ome" if ".ome." in path.name.lower()[-9:] else about.kind
    stored = None
    if kind == "imagej":
        stored = exactly_as(values.stored, ("u1",) if "S" in about.axes else _IMAGEJ_DTYPES)
        if values.stored.dtype == np.int16 and "S" not in about.axes:
            stored = values.stored
    if kind == "imagej" and stored is None:
        kind = "ome"  # holds every value and the calibration, and Fiji opens it
    if kind == "ome" and values.packing.is_scaled and about.kind == "imagej":
        values = Packed(array, Packing(array.dtype), as_source=False)  # OME has no scale factor
    if stored is None:
        stored = require_exact(path, values.stored, _OME_DTYPES if kind == "ome" else USUAL_DTYPES)
    has_gaps = values.fill is None and about.masked and stored.dtype.kind == "f"
    options = about.options(kind, np.nan if has_gaps else values.fill, values.as_source)
    if about.geo_tags and array.dtype == bool and "extrasamples" in options:
        options["extrasamples"] = [0] * len(options["extrasamples"])  # or False would be a gap
    is_ome_already = about.kind == "ome" and not about.by_position
    if kind == "ome" and not is_ome_already and set(about.axes) & set(tiff_positions.CODES):
        within = "".join(code for code in about.axes if code not in tiff_positions.CODES)
        options["metadata"]["axes"] = names = _ome_axes(replace(about, axes=within))
        each = iter(names)
        axes = "".join(code if code in tiff_positions.CODES else next(each) for code in about.axes)
        tiff_positions.save(path, stored, axes, **options)
        return
    if kind == "ome" and about.axes == "YXS" and stored.shape[2] == 1:  # a cube of one band
        stored, options["metadata"]["axes"] = stored.transpose([2, 0, 1]), "CYX"
    elif kind == "ome" and about.kind != "ome":
        options["metadata"]["axes"] = _ome_axes(about)
    save(path, stored, **options, imagej=kind == "imagej", ome=kind == "ome")


def save(path: Path, stored: Any, **options: Any) -> None:
    """tifffile only lays the file out: it would not notice a failure to write its last bytes."""
    stored = as_type(stored, stored.dtype.newbyteorder("="))
    with path.open("wb") as file:
        if stored.dtype == bool or 0 in stored.shape:  # packed into bits, or with no data to place
            tifffile.imwrite(content := BytesIO(), stored, **options)
            file.write(content.getbuffer())
            return
        room: Any = tifffile.imwrite(
            file, shape=stored.shape, dtype=stored.dtype, returnoffset=True, **options
        )
        file.seek(room[0])
        write_raw(file, stored)


def _description_for(array: Array, like: Source | None) -> Description:
    alike = like is not None and like.array.shape == array.shape
    if alike and (own := metadata_of(like, Description)):
        return own
    if like and alike and array.ndim == 3 and (cube := _cube_like(like)):
        return cube
    last = like.axes[-1:] if like and alike else ()
    if last == ("channel",) and array.ndim > 2 and array.shape[-1] in (3, 4):
        layout = {"planarconfig": tifffile.PLANARCONFIG.CONTIG}
        return Description("Q" * (array.ndim - 3) + "YXS", photometric="rgb", layout=layout)
    return Description(axes="Q" * (array.ndim - 2) + "YX")


def _cube_like(like: Source) -> Description | None:
    """For a source of another format whose first or last axis is its bands."""
    ends = [axis for axis in (2, 0) if like.axes and like.axes[axis].lower() in _BANDS]
    if not ends:
        return None
    geo_tags = georeferencing.from_envi(*envi.map_of(like))
    cube = describe_cube("YXS" if ends[0] else "SYX", like.labels.get(ends[0], ()), geo_tags)
    if like.array.shape[ends[0]] == 1:
        cube.layout = {}
    return replace(cube, masked=True)


def _ome_axes(about: Description) -> str:
    """OME's axes end with the plane's, and none is unnamed: they take the names that are free."""
    plane = _PLANES[about.layout.get("planarconfig")]
    axes = (
        about.axes if about.axes.endswith(plane) else "Q" * (len(about.axes) - len(plane)) + plane
    )
    free = [code for code in "ZTC" if code not in axes]
    unnamed = sum(code not in _OME_AXES + "S" for code in axes)
    if unnamed > len(free):
        raise Refusal("OME-TIFF holds five axes and colour; write a plain .tif instead")
    names = iter(sorted(free[:unnamed], key=_OME_AXES.index))
    return "".join(code if code in _OME_AXES + "S" else next(names) for code in axes)


def _choose(path: Path, file: Any, variable: str | None) -> tuple[str | None, list[Any]]:
    """One series, or the single pages of a stack that was saved one page at a time."""
    series = [part for part in file.series if not is_accessory(part)] or file.series
    names = [part.name or str(n) for n, part in enumerate(series)]
    names = names if len(set(names)) == len(names) else list(map(str, range(len(names))))
    listing = ", ".join(f"{name} {part.shape}" for name, part in zip(names, series, strict=True))
    remedy = f"choose with `variable` (--variable) from: {listing}"
    if variable is not None:
        for choices in (names, list(map(str, range(len(names))))):
            if str(variable) in choices:
                n = choices.index(str(variable))
                return names[n], [series[n]]
        raise Refusal(f"{path} has no series {variable!r}; {remedy}")
    if len(series) == 1:
        return series[0].name or None, series
    if not all(_is_loose_pages(part) for part in series):
        raise Refusal(f"{path} has several series; {remedy}")
    sizes = [f"{part.keyframe.shape} {part.dtype}" for part in series]
    usual = Counter(size for size, part in zip(sizes, series, strict=True) for _ in part.pages)
    common = usual.most_common(1)[0][0]
    for size, part in zip(sizes, series, strict=True):
        if size != common:
            raise Refusal(
                f"page {part.keyframe.index + 1} of {path} is {size} and others are {common}; "
                f"remove that page, or {remedy}"
            )
    if any(len(part.pages) > 1 for part in series):
        raise Refusal(f"{path} has several series; {remedy}")
    return None, series


def _is_loose_pages(series: Any) -> bool:
    single = series.shape == series.keyframe.shape
    return bool(
        series.kind == "generic" or (series.kind == "shaped" and single and not series.name)
    )
