"""MATLAB v7.3: HDF5 behind a MAT-file header, with the axes reversed and each class named."""

from collections.abc import Iterator
from itertools import pairwise
from pathlib import Path
from typing import Any

import h5py
import numpy as np
from scipy import sparse

from pasd._types import Array
from pasd.io.arrays.attributes import text
from pasd.io.arrays.hdf5_output import created
from pasd.io.arrays.variables import Shape, choose
from pasd.io.request import require_room

_RENAMED = {"float64": "double", "float32": "single", "bool": "logical"}
_CLASSES = {*_RENAMED.values(), *(f"{s}int{bits}" for s in ("", "u") for bits in (8, 16, 32, 64))}
# 116 bytes of text, 8 for a subsystem offset, the version 0x0200, and the mark of little-endian.
_HEADER = (
    b"MATLAB 7.3 MAT-file, Created by: pasd HDF5 schema 1.00 .".ljust(116) + bytes(9) + b"\2IM"
)


def read(path: Path, variable: str | None) -> tuple[str, Array]:
    with h5py.File(path, "r") as file:
        names = [name for name in file if not name.startswith("#")]
        if variable in names and _class_of(file[variable]) in _CLASSES:
            names = [variable]  # spares a search through large cells
        nodes = dict(found for name in names for found in _arrays_in(name, file[name]))
        name = choose(path, {name: _shape(node) for name, node in nodes.items()}, variable)
        node = nodes[name]
        stored = node.get("data", np.empty(0)) if isinstance(node, h5py.Group) else node
        require_room(path, _shape(node), stored.dtype)
        array = _numbers(stored[()])
        array = _dense(node, array) if isinstance(node, h5py.Group) else array.T
        return name, array.astype(bool) if _class_of(node) == "logical" else array


def write(path: Path, fields: list[str], array: Array) -> None:
    """`fields` are the structs that hold the array, outermost first, and then its own name."""
    kind = _RENAMED.get(array.real.dtype.name, array.real.dtype.name)
    stored = np.ascontiguousarray(array.T)
    if array.dtype.kind == "c":
        stored = stored.view([("real", array.real.dtype), ("imag", array.real.dtype)])
    with created(path, userblock_size=512, libver="earliest") as (file, _):
        group = file
        for name, field in pairwise(fields):
            group = group.create_group(name)
            group.attrs["MATLAB_class"] = np.bytes_("struct")
            spelling = np.empty(1, h5py.vlen_dtype(np.dtype("S1")))
            spelling[0] = np.array(list(field), "S1")
            group.attrs["MATLAB_fields"] = spelling
        group[fields[-1]] = stored.view(np.uint8) if kind == "logical" else stored
        group[fields[-1]].attrs["MATLAB_class"] = np.bytes_(kind)
        if kind == "logical":
            group[fields[-1]].attrs["MATLAB_int_decode"] = np.int32(1)
    with path.open("r+b") as raw:
        raw.write(_HEADER)


def _class_of(node: Any) -> str:
    return text(node.attrs.get("MATLAB_class", ""))


def _arrays_in(name: str, node: Any) -> Iterator[tuple[str, Any]]:
    kind = _class_of(node)
    if node.attrs.get("MATLAB_empty"):
        return
    if kind in _CLASSES:
        yield name, node
    elif kind == "cell":
        for number, cell in _referred_to(node):
            yield from _arrays_in(f"{name}{{{number}}}", cell)
    elif kind == "struct":
        for field, member in node.items():
            if _class_of(member):
                yield from _arrays_in(f"{name}.{field}", member)
            else:  # in an array of structs, each field is a list of references
                for number, element in _referred_to(member):
                    yield from _arrays_in(f"{name}({number}).{field}", element)


def _referred_to(node: Any) -> Iterator[tuple[int, Any]]:
    file = node.file
    require_room(Path(file.filename), node.shape, object)
    return enumerate((file[reference] for reference in node[()].ravel()), 1)


def _shape(node: Any) -> Shape:
    if isinstance(node, h5py.Group):
        return int(node.attrs["MATLAB_sparse"]), len(node["jc"]) - 1
    return tuple(reversed(node.shape))


def _numbers(stored: Array) -> Array:
    if not stored.dtype.names:
        return stored
    values = np.empty(stored.shape, np.result_type(stored["real"], np.complex64))
    values.real, values.imag = stored["real"], stored["imag"]
    return values


def _dense(node: Any, values: Array) -> Array:
    rows = node["ir"][()] if values.size else np.empty(0, int)
    matrix = sparse.csc_array((values, rows, node["jc"][()]), shape=_shape(node))
    matrix.check_format()  # `toarray` trusts the indices
    return np.asarray(matrix.toarray())
