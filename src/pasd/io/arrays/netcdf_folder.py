"""A folder of NetCDF files, joined along time into what one file would give."""

from dataclasses import replace
from itertools import pairwise
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pasd.io.arrays import attributes, cf_dataset, netcdf
from pasd.io.arrays import netcdf_coordinates as coordinate
from pasd.io.formats import FORMATS, files_of
from pasd.io.lazy_reading import joined
from pasd.io.read_errors import reading
from pasd.io.request import STREAM_IT, Refusal, Request, require_room
from pasd.io.source import Source


class _Part(NamedTuple):
    """One file. `coordinates` are its variable's companions."""

    source: Source
    about: attributes.CFMetadata
    coordinates: dict[str, xr.Variable]

    @property
    def name(self) -> str:
        return self.source.path.name


def read(path: Path, request: Request) -> Source:
    files, name = _choose(path, request)
    parts = [_read_part(file, replace(request, variable=name)) for file in files]
    clock, dim = _time_of(parts[0])
    for part in parts[1:]:
        _require_alike(path, part, parts[0], clock, dim)
    grids = [
        name for name, value in parts[0].coordinates.items() if value.dims == (name,) != (dim,)
    ]
    rounded = {name for name in grids for p in parts if coordinate.is_scaled(p.coordinates[name])}
    coordinate.unify({part.source.path: part.coordinates for part in parts}, clock)
    for name in grids:
        _share_grid(path, parts, name, name in rounded, dim)
    if clock:
        parts = _in_time_order(path, parts, clock)
    first = parts[0].source
    axes, arrays = first.axes, [part.source.array for part in parts]
    if dim not in axes:
        axes, arrays = (dim, *axes), [array[np.newaxis] for array in arrays]
    axis = axes.index(dim)
    array = joined(arrays, axis) if request.lazy else np.concatenate(arrays, axis)
    coordinates = _joined_coordinates(parts, clock, dim)
    about = _common_packing([part.about for part in parts], array.dtype)
    _, surroundings, layout = first._metadata
    assert isinstance(surroundings, cf_dataset.Surroundings)
    facts = {key: fact for key, fact in first._facts.items() if key != "stored as"}
    return replace(
        first,
        array=array,
        path=path,
        axes=axes,
        labels=cf_dataset.labels_of(axes, coordinates),
        _facts=facts | about.facts() | {"files": f"{len(parts)}, joined along {dim}"},
        _metadata=(about, surroundings._replace(companions=coordinates), layout),
        _files=files,
    )


def _choose(path: Path, request: Request) -> tuple[list[Path], str]:
    """The files that hold the variable, and its name."""
    found: dict[str, dict[Path, cf_dataset.Header]] = {}
    for file in files_of(path, FORMATS["netcdf"].suffixes):
        with reading(file, "netcdf"):
            headers, _ = netcdf.survey(file)
        if request.variable is None or request.variable.lstrip("/") in headers:
            name = cf_dataset.choose_variable(file, headers, request.variable)
            found.setdefault(name, {})[file] = headers[name]
    if not found:
        raise Refusal(f"no file in {path} has {request.variable!r}; correct `variable`")
    if len(found) > 1:
        raise Refusal(
            f"the files in {path} hold different arrays; set `variable` to one of: "
            + ", ".join(map(repr, found))
        )
    ((name, held),) = found.items()
    if not request.lazy:
        size = sum(int(np.prod(header.shape, dtype=object)) for header in held.values())
        types = (
            attributes.describe(h.dtype, h.attributes, {}).packing.widest for h in held.values()
        )
        require_room(path, [size], np.result_type(*set(types)), STREAM_IT)
    return list(held), name


def _read_part(file: Path, request: Request) -> _Part:
    with reading(file, "netcdf"):
        source = netcdf.read(file, request)
    records: Any = source._metadata
    return _Part(source, records[0], records[1].companions)


def _time_of(part: _Part) -> tuple[str | None, str]:
    """The coordinate that gives the time, if any, and the axis to join along, which may be new."""
    layout: Any = part.source._metadata[-1]
    axes = part.source.axes

    def signs(name: str, value: xr.Variable) -> tuple[bool, ...]:
        """Strongest first, as a forecast also has the time at which it was made."""
        named = name.lower() == "time" or value.attrs.get("standard_name") == "time"
        return named or value.attrs.get("axis") == "T", " since " in coordinate.units(value)

    clocks = {
        name: (value.ndim, *signs(name, value))
        for name, value in part.coordinates.items()
        if value.ndim <= 1 and value.dtype.kind in "iuf" and set(value.dims) <= set(axes)
        if any(signs(name, value))
    }
    if clocks:
        clock = max(clocks, key=clocks.__getitem__)
        return clock, str(next(iter(part.coordinates[clock].dims), clock))
    records = (dim for dim in axes if dim.lower() == "time" or dim in layout.unlimited)
    return None, next(records, "file")


def _require_alike(path: Path, part: _Part, first: _Part, clock: str | None, dim: str) -> None:
    def traits(of: _Part) -> dict[str, Any]:
        sizes = zip(of.source.axes, of.source.array.shape, strict=True)
        return {
            "axes": [(axis, None if axis == dim else side) for axis, side in sizes],
            "units": of.source._facts.get("units"),
            "coordinates": sorted(of.coordinates),
            "calendar": clock in of.coordinates and coordinate.calendar(of.coordinates[str(clock)]),
        }

    own, usual = traits(part), traits(first)
    for key in own:
        if own[key] != usual[key]:
            raise _mismatch(path, part, first, key, dim)


def _share_grid(path: Path, parts: list[_Part], name: str, rounded: bool, dim: str) -> None:
    """Give all the files the first one's coordinate, if theirs differ only by their packing."""
    first = parts[0].coordinates
    is_same = coordinate.is_same_grid if rounded else xr.Variable.equals
    for part in parts[1:]:
        if not is_same(first[name], part.coordinates[name]):
            raise _mismatch(path, part, parts[0], name, dim)
        part.coordinates[name] = first[name]
        bounds = str(first[name].attrs.get("bounds"))
        if rounded and bounds in first and dim not in first[bounds].dims:
            part.coordinates[bounds] = first[bounds]


def _mismatch(path: Path, part: _Part, first: _Part, trait: str, dim: str) -> Refusal:
    return Refusal(
        f"in {path}, {part.name} and {first.name} differ in their {trait}, so they cannot be "
        f"joined along {dim}; move one out of the folder, or name one file"
    )


def _in_time_order(path: Path, parts: list[_Part], clock: str) -> list[_Part]:
    times = {part.name: coordinate.unpacked(part.coordinates[clock]).values for part in parts}
    parts = sorted(parts, key=lambda part: np.nanmin(times[part.name]))
    for earlier, later in pairwise(parts):
        if np.nanmin(times[later.name]) <= np.nanmax(times[earlier.name]):
            raise Refusal(
                f"in {path}, {earlier.name} and {later.name} overlap in {clock}; "
                "move one out of the folder, or name one file"
            )
    return parts


def _joined_coordinates(parts: list[_Part], clock: str | None, dim: str) -> dict[str, xr.Variable]:
    """One that varies from file to file gains the axis, if it lacks it."""
    coordinates, axes = {}, parts[0].source.axes
    lengths = [part.source.array.shape[axes.index(dim)] if dim in axes else 1 for part in parts]
    for name, value in parts[0].coordinates.items():
        each = [part.coordinates[name] for part in parts]
        if dim in value.dims or name == clock:
            value = xr.Variable.concat([other.to_base_variable() for other in each], dim)
        elif not all(map(value.equals, each)):
            spread = (v.set_dims({dim: n, **v.sizes}) for v, n in zip(each, lengths, strict=True))
            value = xr.Variable.concat(list(spread), dim)
        if value is not each[0]:  # one file's range would hide the values of the others
            value.attrs = {k: v for k, v in value.attrs.items() if k not in coordinate.RANGES}
        coordinates[name] = value
    if clock is None and dim not in axes:
        coordinates[dim] = xr.Variable(dim, np.array([part.name for part in parts], object))
    return coordinates


def _common_packing(each: list[attributes.CFMetadata], dtype: Any) -> attributes.CFMetadata:
    """The files' own if they share it. One file's scale would clip the values of another."""
    if (
        len({(about.packing.dtype, about.packing.scale, about.packing.offset) for about in each})
        == 1
    ):
        marked = max(each, key=lambda about: about.packing.marks.size)
        return marked._replace(attributes=each[0].attributes, groups=each[0].groups)
    kept = {key: value for key, value in each[0].attributes.items() if key not in each[0].decoding}
    return attributes.describe(dtype, kept, each[0].groups)
