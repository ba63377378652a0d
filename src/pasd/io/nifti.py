"""NIfTI-1 and NIfTI-2, through NiBabel."""

import math
from pathlib import Path
from typing import Any

import nibabel
import numpy as np

from pasd._types import Array
from pasd.blocks.resources import require_memory
from pasd.io.source import Request, Source


def read(path: Path, request: Request) -> Source:
    image: Any = nibabel.load(path, mmap=False)
    require_memory(8 * math.prod(image.shape), f"reading {path}", "check its header, or crop it")
    metadata = {"affine": image.affine, "header": image.header, "type": type(image)}
    return Source(array=np.asarray(image.dataobj), path=path, format="nifti", _metadata=metadata)


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    metadata = like._metadata if like and like.format == "nifti" else {}
    array = array.astype(np.uint8) if array.dtype == bool else array
    image = metadata.get("type", nibabel.Nifti1Image)(
        array, metadata.get("affine", np.eye(4)), metadata.get("header"), dtype=array.dtype
    )
    image.header["cal_min"] = image.header["cal_max"] = 0  # the input's window would hide a part
    image.to_filename(path)
