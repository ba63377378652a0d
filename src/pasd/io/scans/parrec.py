"""Philips' pairs of .PAR and .REC, through NiBabel, as the console shows them. Read only."""

import math
from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.parrec import PARRECArrayProxy, PARRECHeader

from pasd._types import Array
from pasd.io.formats import partner
from pasd.io.lazy_reading import stack
from pasd.io.packing import Packed, Packing
from pasd.io.request import STREAM_IT, Refusal, Request, require_bytes, require_room
from pasd.io.scans import nifti
from pasd.io.source import Source


def read(path: Path, request: Request) -> Source:
    par, rec = partner(path, ".par"), partner(path, ".rec")
    header = _header(par)
    shape, dtype = tuple(map(int, header.get_data_shape())), header.get_data_dtype()
    require_bytes(
        rec, math.prod(map(int, header.get_rec_shape())) * dtype.itemsize, rec.stat().st_size
    )
    if request.lazy:
        numbers = header.get_sorted_slice_indices().reshape(shape[2:], order="F")
        slices = partial(_read_slices, rec.absolute(), shape[:2], dtype)
        stored = np.moveaxis(stack(path, numbers, shape[:2], dtype, slices), (-2, -1), (0, 1))
    else:
        require_room(path, shape, dtype, STREAM_IT)
        stored = PARRECArrayProxy(str(rec), header, mmap=False).get_unscaled()
    values = Packed(stored, Packing(dtype, *header.get_data_scaling("dv")))
    is_series = len(shape) > 3 and header.general_info["dyn_scan"]
    seconds = float(header.get_zooms()[3]) if is_series else None
    voxels = nifti.Voxels(nifti.scanner_header(header.get_affine(), seconds))
    return replace(nifti.placed(path, "parrec", voxels, values), _files=[par, rec])


def _header(path: Path) -> Any:
    with path.open(encoding="latin-1") as file:
        if not any(line.lstrip()[:1].isdigit() for line in file):
            raise Refusal(f"{path} lists no slices: it is truncated or misnamed; export it again")
        file.seek(0)
        return PARRECHeader.from_fileobj(file)


def _read_slices(
    path: Path, shape: tuple[int, ...], dtype: Any, numbers: list[int]
) -> Iterator[tuple[str, Array]]:
    size = math.prod(shape)
    for number in numbers:
        flat = np.fromfile(path, dtype, size, offset=number * size * dtype.itemsize)
        yield f"slice {number + 1}", flat.reshape(shape, order="F")
