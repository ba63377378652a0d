"""NetCDF 3 and 4, through xarray and netCDF4."""

import json
import pickle
import posixpath
import threading
from collections.abc import Collection, Iterator, Mapping
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, NamedTuple

import netCDF4
import numpy as np
import xarray as xr

from pasd._types import Array
from pasd.io.arrays import cf_dataset, netcdf3
from pasd.io.arrays.attributes import text
from pasd.io.lazy_writing import Pieces, anywhere, as_type, in_order, over_chunks
from pasd.io.request import Request
from pasd.io.source import History, Source, metadata_of

_ONE_AT_A_TIME = threading.Lock()  # the library is not safe for threads
_BLOCK_BYTES = 2**16
_CLASSIC_TYPES = {"bool", "int8", "int16", "int32", "float32", "float64"}
_OWN_FILL = {"_FillValue", "_Unsigned"}
_LARGEST_CLASSIC = 2**31 - 2**20  # bytes, less room for the header


class _Layout(NamedTuple):
    model: str = "NETCDF4"
    unlimited: Collection[str] = ()


def survey(path: Path) -> tuple[dict[str, cf_dataset.Header], _Layout]:
    netcdf3.require_whole(path)
    with netCDF4.Dataset(path.absolute()) as file:
        unlimited = {name for name, dim in file.dimensions.items() if dim.isunlimited()}
        return dict(_headers(file)), _Layout(file.data_model, unlimited)


def read(path: Path, request: Request) -> Source:
    headers, layout = survey(path)
    name = cf_dataset.choose_variable(path, headers, request.variable)
    options = dict(cf_dataset.UNDECODED)
    options["auto_complex"] = headers[name].dtype.kind == "c"
    open_group = partial(_open_group, path.absolute(), options)
    source = cf_dataset.read_variable(path, "netcdf", name, headers, open_group, request.lazy)
    source._facts["data model"] = layout.model
    return replace(source, _metadata=(*source._metadata, layout))


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    layout = metadata_of(like, _Layout) or _Layout()
    groups, name, stored = cf_dataset.groups_like(path, array, like, packed)
    home, short = posixpath.split(name)
    stored = _clear_of_default_fill(groups[home], short, stored)
    variable = groups[home].variables[short]
    if (own := metadata_of(like, cf_dataset.Surroundings)) and own.encoding.get("zlib"):
        variable.encoding.update(zlib=True, complevel=own.encoding["complevel"])
    if history := metadata_of(like, History):
        earlier = "\n".join(map(text, np.ravel(groups[""].attrs.get("history", [])))).rstrip("\n")
        groups[""].attrs["history"] = f"{earlier}\n{history.line}" if earlier else history.line
    fits = all(map(_fits_classic_model, groups.values()))
    model = layout.model if fits else "NETCDF4"
    if isinstance(stored, Pieces) and model.startswith("NETCDF4"):
        stored, variable.encoding["chunksizes"] = over_chunks(stored)
    elif isinstance(stored, Pieces):
        stored = in_order(stored)
    if model.startswith("NETCDF3"):
        _try_room(path, sum(map(_classic_bytes, groups.values())))
    for group, dataset in groups.items():
        dataset.attrs = _storable(dataset.attrs)
        for member in dataset.variables.values():
            member.attrs = _storable(member.attrs)
        options: dict[str, Any] = {
            "mode": "a" if group else "w",
            "format": model.removesuffix("_OFFSET"),
            "group": group or None,
            "auto_complex": variable.dtype.kind == "c" or None,
        }
        unlimited = [dim for dim in dataset.dims if dim in layout.unlimited]
        # `to_netcdf` would have the workers write lazy values, and they may not see this disk.
        lazy = group == home and isinstance(stored, Pieces)
        ready = dataset.drop_vars(short) if lazy else dataset
        options["unlimited_dims"] = [dim for dim in unlimited if dim in ready.dims]
        with _storing(path):
            ready.to_netcdf(path.absolute(), engine="netcdf4", **options)
        if lazy:
            _append(path, name, dataset.variables[short], stored, unlimited)


def _clear_of_default_fill(dataset: xr.Dataset, name: str, stored: Any) -> Any:
    """Integers that hold their type's default fill as data need another, or else a wider type."""
    variable, dtype = dataset.variables[name], stored.dtype
    if dtype.kind not in "iu" or dtype.itemsize == 1 or "_FillValue" in variable.attrs:
        return stored
    default, limits = _default_fill(dtype), np.iinfo(dtype)
    is_gap = np.isin(default, variable.attrs.get("missing_value", ()))
    if is_gap or not _holds(stored, default):
        return stored
    for spare in (limits.min, limits.max, limits.max - 1, limits.max // 2):
        if not _holds(stored, spare):
            variable.attrs["_FillValue"] = dtype.type(spare)
            return stored
    wider = np.dtype(f"i{2 * dtype.itemsize}" if dtype.itemsize < 8 else dtype)
    dataset[name] = variable.astype(wider)
    return as_type(stored, wider)


def _holds(stored: Any, number: Any) -> bool:
    return anywhere(lambda piece: piece == number, stored)


def _default_fill(dtype: np.dtype[Any]) -> Any:
    """What a value that was never written holds. In a single byte it is taken for data."""
    return dtype.type(netCDF4.default_fillvals[dtype.str[1:]])


def _append(
    path: Path, name: str, variable: xr.Variable, pieces: Pieces, unlimited: Collection[Any]
) -> None:
    """Add a variable to the file, stored as xarray would store it."""
    group, short = posixpath.split(name)
    described, dtype = dict(variable.attrs), pieces.dtype.newbyteorder("=")
    fill = described.pop("_FillValue", np.nan if dtype.kind == "f" else None)
    if dtype.kind == "b":
        described["dtype"], dtype = "bool", np.dtype(np.int8)
    with _storing(path):
        file: Any = netCDF4.Dataset(path.absolute(), "a", auto_complex=dtype.kind == "c")
    try:
        with _storing(path):
            home = file[group] if group else file
            for dim, side in variable.sizes.items():
                if dim not in home.dimensions:
                    home.createDimension(dim, None if dim in unlimited else side)
            target = home.createVariable(
                short, dtype, variable.dims, fill_value=fill, **variable.encoding
            )
            target.setncatts(described)
            target.set_auto_maskandscale(False)
        for region, piece in pieces:  # computed outside `_storing`, so its errors stay its own
            with _storing(path):
                target[region] = piece.astype(dtype, copy=False)
    finally:
        with _storing(path):
            file.close()


def _try_room(path: Path, size: int) -> None:
    """Once netCDF4 has failed to close a NetCDF 3 file, it closes it again and crashes."""
    block = bytes(_BLOCK_BYTES)
    with path.open("wb") as file:
        file.writelines(block for _ in range(0, size, _BLOCK_BYTES))


def _classic_bytes(dataset: xr.Dataset) -> int:
    """No less than the file will take, with text at its widest and each record padded."""
    size = _BLOCK_BYTES + 16 * len(pickle.dumps(dataset.attrs))
    for member in dataset.variables.values():
        size += 16 * len(pickle.dumps(member.attrs)) + 4 * max(member.shape, default=1)
        is_text = member.dtype.kind == "O"
        size += np.array(list(map(text, member.values.flat))).nbytes if is_text else member.nbytes
    return size


@contextmanager
def _storing(path: Path) -> Iterator[None]:
    """The library reports a failed write as a RuntimeError, and in NetCDF 4 hides its cause."""
    try:
        yield
    except RuntimeError as error:
        raise OSError(
            f"cannot write {path.name} ({error}); check that the disk has room"
        ) from error


@contextmanager
def _open_group(
    path: Path, options: dict[str, Any], group: str, unwanted: list[str]
) -> Iterator[xr.Dataset]:
    with (
        _ONE_AT_A_TIME,
        xr.open_dataset(
            path, engine="netcdf4", group=group, drop_variables=unwanted, **options
        ) as dataset,
    ):
        yield dataset


def _headers(group: Any) -> Iterator[tuple[str, cf_dataset.Header]]:
    for name, variable in group.variables.items():
        dtype = _dtype(variable)
        described = {key: variable.getncattr(key) for key in variable.ncattrs()}
        fill = None
        if dtype.kind in "if" and dtype.itemsize >= 4:
            described.setdefault("_FillValue", _default_fill(dtype))
        elif dtype.kind in "iu" and dtype.itemsize > 1 and not described.keys() & _OWN_FILL:
            fill = _default_fill(dtype)
        header = cf_dataset.Header(variable.shape, dtype, variable.dimensions, described, fill)
        yield f"{group.path}/{name}".lstrip("/"), header
    for inner in group.groups.values():
        yield from _headers(inner)


def _dtype(variable: Any) -> np.dtype[Any]:
    if variable.dtype is str:
        return np.dtype(object)
    if isinstance(variable.datatype, netCDF4.VLType):
        return np.dtype("V8")
    dtype: np.dtype[Any] = variable.dtype
    if dtype.names in (("r", "i"), ("real", "imag")):
        return np.result_type(dtype[0], np.complex64)
    return dtype


def _fits_classic_model(dataset: xr.Dataset) -> bool:
    types = (variable.dtype for variable in dataset.variables.values())
    held = all(dtype.name in _CLASSIC_TYPES or dtype.kind in "OS" for dtype in types)
    return held and dataset.nbytes < _LARGEST_CLASSIC


def _storable(described: Mapping[Any, Any]) -> dict[Any, Any]:
    """Zarr's attributes may be any JSON; NetCDF's are text, numbers, or flat lists of either."""

    def is_flat(value: Any) -> bool:
        kinds = set(map(type, value)) if isinstance(value, list) else {type(value)}
        return (
            kinds <= {int, float}
            or kinds == {str}
            or isinstance(value, np.ndarray | np.generic | bytes)
        )

    return {key: value if is_flat(value) else json.dumps(value) for key, value in described.items()}
