"""A variable with its coordinates, by the CF conventions: what NetCDF and Zarr share.

Files are opened undecoded, so that coordinates are copied bit for bit, whatever their calendar.
"""

import posixpath
import re
import warnings
from collections.abc import Callable, Iterator, Mapping
from contextlib import AbstractContextManager
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import xarray as xr

from pasd._types import Array
from pasd.blocks.ondisk import Reopened, in_chunks, is_lazy
from pasd.io.arrays import attributes
from pasd.io.arrays.netcdf_coordinates import is_scaled, unpacked
from pasd.io.arrays.variables import NUMERIC, Shape, choose, name_like
from pasd.io.exact_types import single_or_double
from pasd.io.lazy_reading import bounded
from pasd.io.lazy_writing import Pieces
from pasd.io.request import STREAM_IT, require_room
from pasd.io.source import Source, metadata_of

UNDECODED: dict[str, Any] = dict.fromkeys(
    ("mask_and_scale", "decode_times", "decode_timedelta", "decode_coords", "cache"), False
)
OpenGroup = Callable[[str, list[str]], AbstractContextManager[xr.Dataset]]
_FAMILY = ("netcdf", "zarr")
_DESCRIBING = ("coordinates", "bounds", "climatology", "grid_mapping", "cell_measures")
_OF_COORDINATES = {"axis", "positive", "cf_role", "grid_mapping_name"}
_COORDINATE_NAMES = {"lat", "lon", "latitude", "longitude", "time"}
_COORDINATE_UNITS = re.compile(r"degrees?_?[NE]|\w+ since ", re.IGNORECASE)
_MOST_SEARCHED = 2**28  # bytes, of a lazy array


class Header(NamedTuple):
    """What a file says of a variable. A file's headers are keyed by path: group/name."""

    shape: Shape
    dtype: np.dtype[Any]
    dims: tuple[str, ...]
    attributes: Mapping[str, Any]
    default_fill: Any = None  # stands for a `_FillValue` if the variable holds it


class Surroundings(NamedTuple):
    """A variable's companions, and how xarray says that the variable itself is stored."""

    companions: dict[str, xr.Variable]
    encoding: Mapping[Any, Any]


def choose_variable(path: Path, headers: Mapping[str, Header], variable: str | None) -> str:
    shapes = {name: h.shape for name, h in headers.items() if h.dtype.kind in NUMERIC}
    auxiliary = {name for name, h in headers.items() if h.dims == (posixpath.basename(name),)}
    for name in headers:
        auxiliary.update(_named_by(name, headers, (*_DESCRIBING, "ancillary_variables")))
    return choose(path, shapes, variable, auxiliary)


def companions(name: str, headers: Mapping[str, Header]) -> list[str]:
    """The variables that give this one its meaning: coordinates, their bounds, the projection."""
    dims, found = headers[name].dims, [name]
    for other, header in headers.items():
        own = header.dims[:-1] if header.dtype == "S1" else header.dims  # less a string's length
        visible = _find(posixpath.basename(other), name, headers) == other
        if other == name or not visible or len(own) > 1 or not set(own) <= set(dims):
            continue
        is_text = header.dtype.kind in "OSUT"
        names_slices = is_text and own and not _find(own[0], name, headers)
        if names_slices or _is_coordinate(posixpath.basename(other), own, header.attributes):
            found.append(other)
    for known in found:  # grows as it is walked
        for other in _named_by(known, headers, (*_DESCRIBING, "formula_terms")):
            if other not in found:
                found.append(other)
    return [other for other in found[1:] if headers[other].dtype.kind != "V"]


def _is_coordinate(name: str, dims: tuple[str, ...], described: Mapping[str, Any]) -> bool:
    """Many files do not list their coordinates, which CF also knows by their own attributes."""
    names = {name.lower(), str(described.get("standard_name"))}
    marked = names & _COORDINATE_NAMES or described.keys() & _OF_COORDINATES
    return bool(dims == (name,) or marked or _COORDINATE_UNITS.match(str(described.get("units"))))


def read_variable(
    path: Path,
    format: str,
    name: str,
    headers: Mapping[str, Header],
    open_group: OpenGroup,
    lazy: bool,
) -> Source:
    """`open_group(group, names to leave out)` opens a group lazily and undecoded."""
    header, others = headers[name], companions(name, headers)
    if not lazy:
        widest = attributes.describe(header.dtype, header.attributes, {}).packing.widest
        require_room(path, header.shape, widest, STREAM_IT)
    for other in others:
        require_room(path, headers[other].shape, headers[other].dtype)
    variables: dict[str, xr.Variable] = {}
    groups = {}
    for group in sorted({"", *map(posixpath.dirname, [name, *others])}):
        members = {posixpath.basename(n): n for n in headers if posixpath.dirname(n) == group}
        unwanted = [short for short, full in members.items() if full != name and full not in others]
        with open_group(group, unwanted) as dataset:
            groups[group] = dataset.attrs
            for key, value in dataset.variables.items():
                if members.get(str(key)) != name:
                    variables[str(key)] = value.load()
                    continue
                variable, read = value, partial(_read_region, open_group, name, unwanted)
                chunks = value.encoding.get("chunks") or value.encoding.get("chunksizes")
                reopened = Reopened(value.shape, value.dtype, read)
                chunked = partial(in_chunks, stored=chunks)
                stored = bounded(path, reopened, chunked) if lazy else value.values
    described = dict(header.attributes) | variable.attrs
    if header.default_fill is not None and _may_hold(stored, header.default_fill):
        described["_FillValue"] = header.default_fill
    about = attributes.describe(variable.dtype, described, groups, ranged=format == "netcdf")
    calendars = {str(v.attrs["calendar"]) for v in variables.values() if "calendar" in v.attrs}
    return Source(
        array=about.packing.unpack(stored, overwrite=True),
        path=path,
        format=format,
        variable=name,
        axes=header.dims,
        labels=labels_of(header.dims, variables),
        _facts=about.facts() | ({"calendar": ", ".join(sorted(calendars))} if calendars else {}),
        _metadata=(
            about._replace(attributes=variable.attrs),
            Surroundings(variables, variable.encoding),
        ),
    )


def labels_of(dims: tuple[str, ...], variables: Mapping[str, xr.Variable]) -> dict[int, Any]:
    return {axis: found for axis, dim in enumerate(dims) if (found := _labels(dim, variables))}


def _may_hold(stored: Any, number: Any) -> bool:
    """A fill value makes floats of lazy integers, which a search spares those of modest size."""
    if not is_lazy(stored):
        return bool(np.any(stored == number))
    return stored.nbytes > _MOST_SEARCHED or bool(
        (stored == number).any().compute(scheduler="sync")
    )


def _read_region(open_group: OpenGroup, name: str, unwanted: list[str], region: Any) -> Array:
    group, short = posixpath.split(name)
    with open_group(group, unwanted) as dataset:
        return dataset.variables[short][region].values


def groups_like(
    path: Path, array: Array, like: Source | None, packed: bool
) -> tuple[dict[str, xr.Dataset], str, Any]:
    """The groups to write, from the root down; the array's path in them; and the values to store.

    If those are `Pieces`, the groups hold a lazy stand-in, and the caller writes them.
    """
    own, about = metadata_of(like, Surroundings), metadata_of(like, attributes.CFMetadata)
    group, name = posixpath.split(name_like(like, *(_FAMILY if own else ())))
    stored, decoding = attributes.stored_like(array, like, packed)
    description = attributes.attributes_like(array, like, *_FAMILY) | decoding
    if like and own:
        dims = list(like.axes[: array.ndim])
        others = {key: _to_copy(value) for key, value in own.companions.items()}
    else:
        dims = attributes.axes_like(array, like, name)
        labels = attributes.labels_like(array, like).items()
        others = {dims[axis]: _to_copy(xr.Variable(dims[axis], values)) for axis, values in labels}
    stored = single_or_double(path, stored)
    held = stored
    if isinstance(stored, Pieces):
        import dask.array as da

        held = da.empty(stored.shape, dtype=stored.dtype, chunks=-1)
    groups = {"": xr.Dataset()}
    groups[group] = xr.Dataset({name: xr.Variable(dims, held, description)} | others)
    for key, dataset in groups.items():
        dataset.attrs = about.groups.get(key, {}) if own and about else {}
        dataset.attrs.pop("coordinates", None)
    return groups, posixpath.join(group, name), stored


def _to_copy(variable: xr.Variable) -> xr.Variable:
    """With no storage settings, which suit one format only, and no fill value added."""
    values, description = variable.values, dict(variable.attrs)
    encoding = {k: v for k, v in variable.encoding.items() if k in ("char_dim_name", "_Encoding")}
    if values.dtype.kind in "UT":
        values = values.astype(object)
    if values.dtype.kind == "f" and "_FillValue" not in description:
        encoding["_FillValue"] = None
    if values.dtype.kind in NUMERIC:
        values = values.astype(values.dtype.newbyteorder("="), copy=False)
    return xr.Variable(variable.dims, values, description, encoding)


def _labels(dim: str, variables: Mapping[str, xr.Variable]) -> list[Any]:
    """The dimension's coordinate, or else text along it, such as the names of stations."""
    along = {name: value for name, value in variables.items() if value.dims == (dim,)}
    texts = (value for value in along.values() if value.dtype.kind in "OSUT")
    coordinate = along.get(dim, next(texts, None))
    if coordinate is None:
        return []
    if is_scaled(coordinate):  # also where it names no date; older xarray fails on packed times
        coordinate = unpacked(coordinate)
    alone = xr.Dataset({"labels": coordinate.to_base_variable()})
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # of falling back on cftime, which is as good here
        try:
            values = xr.decode_cf(alone, decode_timedelta=False)["labels"].values
        except (ValueError, OverflowError, TypeError):  # "months since", for one, names no date
            values = coordinate.values
    return attributes.as_labels(values)


def _named_by(name: str, headers: Mapping[str, Header], keys: tuple[str, ...]) -> Iterator[str]:
    for key in keys:
        for word in str(headers[name].attributes.get(key, "")).split():
            if word.endswith(":") and key != "grid_mapping":
                continue  # a role, as in "area: cell_area"
            if (found := _find(word.rstrip(":"), name, headers)) and found != name:
                yield found


def _find(word: str, origin: str, headers: Mapping[str, Header]) -> str | None:
    """A name is looked for in the variable's own group, and then in each one above."""
    while origin:
        origin = posixpath.dirname(origin)
        if (name := posixpath.normpath(posixpath.join(origin, word)).lstrip("/")) in headers:
            return name
    return None
