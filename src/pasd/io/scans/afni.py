"""AFNI's pairs of .HEAD and .BRIK, through NiBabel. Read only."""

from dataclasses import replace
from pathlib import Path
from typing import Any

from nibabel.arrayproxy import ArrayProxy
from nibabel.brikhead import AFNIHeader

from pasd.io.formats import partner
from pasd.io.packing import Packed, Packing
from pasd.io.request import Refusal, Request
from pasd.io.scans import nifti
from pasd.io.source import Source

_SECONDS = {77001: 1e-3, 77002: 1.0}  # by the code for the unit of time
_SPACES = {"ORIG": "scanner", "TLRC": "talairach", "TT": "talairach", "MNI": "mni"}
_NEEDED = ("DATASET_RANK", "DATASET_DIMENSIONS", "DELTA", "IJK_TO_DICOM_REAL", "BRICK_TYPES")


def read(path: Path, request: Request) -> Source:
    head, brik = partner(path, ".head"), partner(path, ".brik", ".brik.gz")
    header = _header(head)
    stored = nifti.stored_values(
        path, brik, ArrayProxy(str(brik), header, mmap=False), request.lazy
    )
    scale = header.get_data_scaling()  # one for each volume
    values = Packed(stored, Packing(stored.dtype, 1.0 if scale is None else scale))
    unit = header.info.get("TAXIS_NUMS", [0, 0, 0])[2]
    seconds = _SECONDS.get(unit, 0) * float(header.get_zooms()[3])
    space = _SPACES.get(str(header.info.get("TEMPLATE_SPACE", "ORIG")).split("_")[0], "aligned")
    voxels = nifti.Voxels(nifti.scanner_header(header.get_affine(), seconds, space))
    source = nifti.placed(path, "afni", voxels, values)
    if len(names := header.get_volume_labels() or []) == stored.shape[3]:
        source.labels.setdefault(3, names)
    return replace(source, _files=[head, brik])


def _header(path: Path) -> Any:
    with path.open(encoding="latin-1") as file:
        text = file.read()
        if absent := [name for name in _NEEDED if name not in text]:
            raise Refusal(
                f"{path} has no {absent[0]}: it is truncated, or from an old AFNI; "
                "copy it again, or convert it with 3dAFNItoNIFTI"
            )
        file.seek(0)
        return AFNIHeader.from_fileobj(file)
