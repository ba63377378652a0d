"""MATLAB's .mat: up to v7 through SciPy, and v7.3 through `matlab73.py`.

Arrays inside structs and cells are named as MATLAB would index them: scan.volume, trials{2}.
"""

import re
import struct
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import IO, Any, NamedTuple

import numpy as np
from scipy import io, sparse

from pasd._types import Array
from pasd.io.arrays.variables import NUMERIC, choose, plain_name
from pasd.io.exact_types import single_or_double
from pasd.io.packing import typed_like
from pasd.io.request import Request, require_bytes, require_room
from pasd.io.source import Source, metadata_of

_CONTAINERS = ("struct", "cell")
_CLASSES = {"double": "f8", "single": "f4", "logical": "?", "sparse": "f8"} | {
    f"{sign}int{bits}": f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_HEADER_BYTES = 128
_LARGEST_V5_VARIABLE = 2**31 - 2**10  # bytes, less room for its name and shape


class MatFile(NamedTuple):
    version: str


def read(path: Path, request: Request) -> Source:
    with path.open("rb") as file:
        version = ("4", "5", "7.3")[io.matlab.matfile_version(file)[0]]
        if version == "7.3":
            from pasd.io.arrays import matlab73

            name, array = matlab73.read(path, request.variable)
        else:
            if version == "5":
                _require_whole(path, file)
            name, array = _read_variable(path, file, request.variable)
    return Source(
        array=array.astype(array.dtype.newbyteorder("="), copy=False),
        path=path,
        format="matlab",
        variable=name,
        _facts={"MAT-file version": "5 to 7" if version == "5" else version},
        _metadata=(MatFile(version),),
    )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    array = np.atleast_2d(single_or_double(path, typed_like(array, like, packed)))
    own = metadata_of(like, MatFile)
    name = (like and like.variable) or ""
    fields = [_identifier(part) for part in (name.split(".") if own else [name])]
    if array.nbytes > _LARGEST_V5_VARIABLE or (own and own.version == "7.3"):
        from pasd.io.arrays import matlab73

        matlab73.write(path, fields, array)
        return
    content: Any = array
    for field in reversed(fields):
        content = {field: content}
    with path.open("wb") as file:
        io.savemat(file, content, long_field_names=True)


def _identifier(name: str) -> str:
    name = plain_name(re.sub(r"\W", "_", name, flags=re.ASCII), "data")
    return name if name[0].isalpha() else f"x{name}"[:63]


def _require_whole(path: Path, file: IO[bytes]) -> None:
    """Each variable starts with its type and its length, so the file's length is known."""
    file.seek(_HEADER_BYTES - 2)
    tag = struct.Struct("<II" if file.read(2) == b"IM" else ">II")
    end, length = _HEADER_BYTES, path.stat().st_size
    while end + tag.size <= length:
        file.seek(end)
        end += tag.size + tag.unpack(file.read(tag.size))[1]
    require_bytes(path, end, length)


def _read_variable(path: Path, file: IO[bytes], variable: str | None) -> tuple[str, Array]:
    listed = {name: (shape, kind) for name, shape, kind in io.whosmat(file) if name[:2] != "__"}
    shapes = {name: shape for name, (shape, kind) in listed.items() if kind in _CLASSES}
    inner: dict[str, Any] = {}
    for name, (shape, kind) in listed.items():
        # Only loading a container shows what is in it.
        if kind in _CONTAINERS and variable not in shapes:
            require_room(path, shape, object)
            inner |= _load(file, name)
    chosen = choose(path, shapes | {name: a.shape for name, a in inner.items()}, variable)
    if chosen in shapes:
        require_room(path, shapes[chosen], _CLASSES[listed[chosen][1]])
        inner = _load(file, chosen)
    array = inner[chosen]
    if sparse.issparse(array):
        require_room(path, array.shape, array.dtype)
        array = array.tocsc()
        array.check_format()  # `toarray` trusts the indices
        array = array.toarray()
    return chosen, array


def _load(file: IO[bytes], name: str) -> dict[str, Any]:
    """The arrays in one variable, each of its MATLAB class.

    MATLAB stores whole doubles as small integers. SciPy's `mat_dtype` undoes that, but it also
    discards imaginary parts, so complex arrays are read again without it.
    """

    def arrays(mat_dtype: bool) -> dict[str, Any]:
        content = io.loadmat(file, variable_names=[name], mat_dtype=mat_dtype)
        return dict(_arrays_in(name, content[name]))

    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = arrays(mat_dtype=True)
    if any(warning.category is np.exceptions.ComplexWarning for warning in caught):
        found |= {key: a for key, a in arrays(mat_dtype=False).items() if a.dtype.kind == "c"}
    return found


def _arrays_in(name: str, value: Any) -> Iterator[tuple[str, Any]]:
    if type(value) is not np.ndarray and not sparse.issparse(value):
        return  # an object or a function handle
    if value.dtype.kind in NUMERIC:
        yield name, value
    elif value.dtype.names:
        for number, record in enumerate(value.ravel(order="F"), 1):
            owner = name if value.size == 1 else f"{name}({number})"
            for field in value.dtype.names:
                yield from _arrays_in(f"{owner}.{field}", record[field])
    elif value.dtype == object:
        for number, cell in enumerate(value.ravel(order="F"), 1):
            yield from _arrays_in(f"{name}{{{number}}}", cell)
