"""ENVI cubes, through Spectral Python, as lines × samples × bands."""

import math
import sys
import warnings
from contextlib import suppress
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

from pasd._disk.scratch import ScratchFolder
from pasd._types import Array
from pasd.blocks.ondisk import raw
from pasd.io.exact_types import require_exact
from pasd.io.formats import beside, header_beside, suffix_of, visible_files
from pasd.io.lazy_writing import write_raw
from pasd.io.packing import Packed, packed_like
from pasd.io.request import STREAM_IT, Refusal, Request, require_bytes, require_room
from pasd.io.scans import nifti
from pasd.io.scans.nodata import RasterPacking
from pasd.io.source import Source, metadata_of

_DTYPES = ("u1", "i2", "u2", "i4", "u4", "i8", "u8", "f4", "f8", "c8", "c16")
_DATA_SUFFIXES = ("", ".img", ".dat", ".raw", ".bil", ".bip", ".bsq", ".bin", ".hyspex", ".sli")
# For each interleave, the order in the file of (lines, samples, bands).
_ORDERS = {"bip": (0, 1, 2), "bil": (0, 2, 1), "bsq": (2, 0, 1)}
_SCALES = ("data gain values", "data offset values", "reflectance scale factor")
# These describe the stored numbers, so they are false of any others.
_OF_STORED_VALUES = (
    *_SCALES,
    "data reflectance gain values",
    "data reflectance offset values",
    "default stretch",
    "z plot range",
    "classes",
    "class names",
    "class lookup",
)
_IGNORE = "data ignore value"


class _Header(NamedTuple):
    fields: dict[str, Any]


class _Layout(NamedTuple):
    shape: tuple[int, ...]
    dtype: np.dtype[Any]
    offset: int

    @property
    def end(self) -> int:
        return self.offset + math.prod(self.shape) * self.dtype.itemsize


def read(path: Path, request: Request) -> Source:
    header_path, data_path = _pair(path)
    content = header_path.read_bytes().removeprefix(b"\xef\xbb\xbf").lstrip()
    if not content.startswith(b"ENVI"):
        data_path = data_path or _data_of_size(path, None)
        if source := nifti.read_pair(path, header_path, data_path, request.lazy):
            return source
        raise Refusal(f"{header_path} is not an ENVI, NIfTI or Analyze header; export it as one")
    header = _parse(header_path, content)
    data_path = data_path or _data_of_size(path, _layout(header).end)
    values = _packed(_stored(header, data_path, request.lazy), header)
    facts = {"interleave": header["interleave"]}
    labels: dict[int, Any] = {}
    bands = values.stored.shape[2]
    if len(names := _listed(header, "band names")) == bands:
        labels[2] = names
    if len(centres := _listed(header, "wavelength")) == bands:
        unit = header.get("wavelength units", "")
        facts["wavelengths"] = f"{centres[0]} to {centres[-1]} {unit}".strip()
        labels[2] = centres
        with suppress(ValueError):
            labels[2] = list(map(float, centres))
    for key in ("map info", _IGNORE, "reflectance scale factor"):
        if key in header:
            facts[key] = ", ".join(_listed(header, key))
    return Source(
        array=values.unpack(path),
        path=path,
        format="envi",
        axes=("line", "sample", "band"),
        labels=labels,
        _facts=facts,
        _metadata=(_Header(header), values),
        _files=[header_path, data_path],
    )


def map_of(source: Source | None) -> tuple[list[str], str]:
    """The `map info` of an ENVI source, and its coordinate system as well-known text."""
    header = own.fields if (own := metadata_of(source, _Header)) else {}
    return _listed(header, "map info"), ",".join(_listed(header, "coordinate system string"))


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) not in (2, 3):
        raise Refusal(f"ENVI holds lines × samples × bands, not shape {shape}; write .npy instead")


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    """Write the header and the data file, whichever of the two `path` names."""
    from spectral.io import envi

    values = packed_like(path, array, like, packed, "envi")
    header = dict(own.fields) if (own := metadata_of(like, _Header)) else {}
    if not values.as_source:
        header = {key: value for key, value in header.items() if key not in _OF_STORED_VALUES}
    header.pop(_IGNORE, None)
    if values.fill is not None:
        header[_IGNORE] = f"{values.fill:.17g}"
    for key, value in header.items():
        if isinstance(value, list):  # Spectral Python would pad the commas of a projection's WKT
            header[key] = "{" + ",".join(value) + "}"
    ending = path.suffix.lower()[1:]
    stored = require_exact(path, values.stored, _DTYPES)
    interleave = ending if ending in _ORDERS else header.get("interleave", "bip")
    header |= dict(zip(("lines", "samples", "bands"), (*array.shape, 1), strict=False))
    header |= {
        "header offset": 0,
        "file type": "ENVI Standard",
        "data type": next(k for k, char in envi.envi_to_dtype.items() if stored.dtype == char),
        "interleave": interleave,
        "byte order": int(sys.byteorder == "big"),
    }
    envi.write_envi_header(str(path if ending == "hdr" else path.with_suffix(".hdr")), header)
    with (path.with_suffix(".img") if ending == "hdr" else path).open("wb") as file:
        write_raw(file, stored.transpose([n for n in _ORDERS[interleave] if n < array.ndim]))


def _pair(path: Path) -> tuple[Path, Path | None]:
    """The header and the data file, given either. A header finds only the usual endings."""
    if path.suffix.lower() == ".hdr":
        return path, beside(path, path.stem, _DATA_SUFFIXES)
    if header := header_beside(path):
        return header, path
    raise Refusal(f"{path} has no header to give its shape; put {path.stem}.hdr beside it")


def _data_of_size(header: Path, size: int | None) -> Path:
    """Under a maker's own ending, the size tells the data from its logs and statistics."""
    namesakes = (file for file in visible_files(header.parent) if file.stem == header.stem)
    found = sorted(f for f in namesakes if not suffix_of(f) and f.stat().st_size == size)
    if len(found) > 1:
        names = " and ".join(file.name for file in found)
        raise Refusal(f"{header} fits {names}; name the data file instead of its header")
    if not found:
        raise Refusal(
            f"{header} is only a header; put its data file, {header.stem}.img, beside it, "
            "or name that file instead"
        )
    return found[0]


def _parse(path: Path, content: bytes) -> dict[str, Any]:
    from spectral.io import envi

    try:
        text = content.decode()
    except UnicodeDecodeError:
        text = content.decode("latin-1")
    # Spectral Python parses only files, and only in the locale's encoding.
    with ScratchFolder(None) as folder, warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Parameters with non-lowercase names")
        copy = Path(folder, "copy.hdr")
        copy.write_text(text, errors="replace", newline="")
        header: dict[str, Any] = {"byte order": "0"} | envi.read_envi_header(str(copy))
    header["interleave"] = header.get("interleave", "bsq").lower()
    for key in ("lines", "samples", "bands", "data type"):
        if not str(header.get(key, "")).isdigit():
            raise Refusal(f"{path} gives no whole number for `{key}`; add or correct that line")
    for key, known in (("interleave", _ORDERS), ("data type", envi.envi_to_dtype)):
        if header[key] not in known:
            raise Refusal(f"{path} has `{key} = {header[key]}`; use one of {', '.join(known)}")
    for key in ("file compression", "major frame offsets", "minor frame offsets"):
        if any(map(int, _listed(header, key))):
            raise Refusal(f"{path} uses `{key}`, which is not supported; export it without")
    return header


def _layout(header: dict[str, Any]) -> _Layout:
    from spectral.io import envi

    shape = tuple(int(header[key]) for key in ("lines", "samples", "bands"))
    ends = ">" if int(header["byte order"]) else "<"
    dtype = np.dtype(envi.envi_to_dtype[header["data type"]]).newbyteorder(ends)
    return _Layout(shape, dtype, int(header.get("header offset", 0)))


def _stored(header: dict[str, Any], path: Path, lazy: bool) -> Any:
    shape, dtype, offset = layout = _layout(header)
    require_bytes(path, layout.end, path.stat().st_size)
    order = _ORDERS[header["interleave"]]
    if lazy:
        as_filed = raw(path, offset, tuple(shape[axis] for axis in order), dtype)
        return as_filed.transpose(np.argsort(order).tolist())
    require_room(path, shape, dtype, STREAM_IT)
    flat = np.fromfile(path, dtype, math.prod(shape), offset=offset)
    cube = flat.reshape([shape[axis] for axis in order]).transpose(np.argsort(order))
    return np.ascontiguousarray(cube, dtype.newbyteorder("="))


def _packed(stored: Array, header: dict[str, Any]) -> Packed:
    gain, offset, factor = (
        np.array(_listed(header, key) or [default], float)
        for key, default in zip(_SCALES, ("1", "0", "1"), strict=True)
    )
    factor[factor == 0] = 1  # written by some cameras for "none"
    fills = tuple(map(float, _listed(header, _IGNORE)[:1]))
    return Packed(stored, RasterPacking(stored.dtype, gain / factor, offset / factor, fills))


def _listed(header: dict[str, Any], key: str) -> list[str]:
    value = header.get(key, [])
    return [item for item in ([value] if isinstance(value, str) else value) if item]
