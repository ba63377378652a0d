"""MINC 1 and 2, through NiBabel, with time after the axes of space as in NIfTI. Read only."""

from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.minc1 import Minc1Image
from nibabel.minc2 import Minc2Image

from pasd._types import Array
from pasd.blocks.ondisk import Reopened, in_chunks
from pasd.io.arrays import netcdf3
from pasd.io.lazy_reading import bounded
from pasd.io.packing import Packed, Packing
from pasd.io.request import STREAM_IT, Refusal, Request, require_room
from pasd.io.scans import nifti
from pasd.io.source import Source


def read(path: Path, request: Request) -> Source:
    netcdf3.require_whole(path)
    image = _open(path)
    dtype = image.get_data_dtype().newbyteorder("=")
    dtype = dtype if dtype.kind == "f" else np.dtype(np.float64)  # integers are always scaled
    streams = isinstance(image, Minc2Image)
    if request.lazy and streams:
        reopened = Reopened(image.shape, dtype, partial(_read_region, path.absolute(), dtype))
        array = bounded(path, reopened, in_chunks)
    else:
        require_room(path, image.shape, dtype, STREAM_IT if streams else "")
        array = np.array(image.dataobj[()], dtype)
    names = list(image.dataobj.minc_file._dim_names)  # which NiBabel gives in no other way
    order = sorted(
        range(len(names)), key=lambda n: (not names[n].endswith("space"), names[n] != "time")
    )
    seconds = float(image.header.get_zooms()[names.index("time")]) if "time" in names else None
    voxels = nifti.Voxels(nifti.scanner_header(image.affine, seconds))
    source = nifti.placed(path, "minc", voxels, Packed(array.transpose(order), Packing(dtype)))
    return replace(source, axes=tuple(names[n].removesuffix("space") for n in order))


def _open(path: Path) -> Any:
    with path.open("rb") as file:
        kind = Minc2Image if file.read(4) == b"\x89HDF" else Minc1Image
    try:
        return kind.from_file_map({"image": FileHolder(str(path))})
    except (KeyError, TypeError) as error:
        raise Refusal(f"{path} is not a whole MINC image ({error}); export it again") from error


def _read_region(path: Path, dtype: Any, region: Any) -> Array:
    return np.asarray(_open(path).dataobj[region], dtype)
