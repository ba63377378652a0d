"""FreeSurfer's MGH and its compressed form, MGZ, through NiBabel."""

from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
from nibabel.arrayproxy import ArrayProxy
from nibabel.freesurfer.mghformat import MGHHeader, MGHImage
from nibabel.openers import ImageOpener

from pasd._types import Array
from pasd.io.exact_types import require_exact
from pasd.io.lazy_writing import anywhere, as_type, write_raw
from pasd.io.packing import Packed, Packing, packed_like
from pasd.io.request import Refusal, Request
from pasd.io.scans import nifti
from pasd.io.source import Source, metadata_of

_DTYPES = ("u1", "i2", "i4", "f4")


class _Header(NamedTuple):
    """With the flip angle and the echo and inversion times, which NIfTI has no place for."""

    fields: bytes


def read(path: Path, request: Request) -> Source:
    with ImageOpener(str(path)) as file:
        if len(file.read(MGHHeader.template_dtype.itemsize)) < MGHHeader.template_dtype.itemsize:
            raise Refusal(f"{path} is truncated within its header; copy or export it again")
        file.seek(0)
        header = MGHHeader.from_fileobj(file)
    proxy = ArrayProxy(str(path), header, mmap=False)
    stored = nifti.stored_values(path, path, proxy, request.lazy)
    voxels = nifti.Voxels(nifti.scanner_header(header.get_affine(), float(header["tr"]) / 1000))
    source = nifti.placed(path, "mgh", voxels, Packed(stored, Packing(stored.dtype)))
    return replace(source, _metadata=(*source._metadata, _Header(header.binaryblock)))


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if len(shape) not in (3, 4):
        raise Refusal(f"MGH holds 3 or 4 axes, not shape {shape}; write .nii or .npy instead")


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    stored = _storable(path, packed_like(path, array, like, packed, "mgh").stored)
    header = _header_like(like, array.shape)
    header.set_data_dtype(stored.dtype)
    footer = MGHHeader._ftrdtype.itemsize
    opened: Any = ImageOpener(str(path), "wb")
    with opened as file:
        file.write(header.binaryblock[:-footer].ljust(header.get_data_offset(), b"\0"))
        ordered = stored.transpose(range(array.ndim)[::-1])
        write_raw(file.fobj, as_type(ordered, header.get_data_dtype()))
        file.write(header.binaryblock[-footer:])


def _storable(path: Path, values: Any) -> Any:
    """The format has no double precision, in which the parts of a scan of integers may come."""
    if values.dtype.kind != "f":
        return require_exact(path, values, _DTYPES)
    top = np.finfo(np.float32).max
    if values.dtype.itemsize > 4 and anywhere(lambda x: np.isfinite(x) & (abs(x) > top), values):
        raise Refusal(f"{path.name} holds single precision, and these values exceed it; write .nii")
    return as_type(values, np.float32)


def _header_like(like: Source | None, shape: tuple[int, ...]) -> Any:
    if own := metadata_of(like, _Header):
        header = MGHHeader(own.fields)
        header["dims"] = (*shape, 1)[:4]
        return header
    voxels = metadata_of(like, nifti.Voxels)
    affine: Any = voxels.header.get_best_affine() if voxels else np.eye(4)
    blank: Any = np.broadcast_to(np.uint8(0), (*shape[:3], 2))  # takes no memory
    header = MGHImage(blank, affine).header
    header["dims"], header["tr"] = (*shape, 1)[:4], 1000 * voxels.seconds if voxels else 0
    return header
