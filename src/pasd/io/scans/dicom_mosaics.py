"""Siemens mosaics and UIH grids: a volume stored as one picture, its slices tiled row by row."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from pydicom.values import convert_SQ

from pasd._types import Array
from pasd.io.request import Refusal

_UIH, _SIEMENS = (0x0065, "Image Private Header"), (0x0019, "SIEMENS MR HEADER")
_UIH_SLICES, _SIEMENS_COUNT = 0x51, 0x0A
_UNMOVED = 0.1  # mm
_EXPORT_IT = "export the series again with its private tags, or as one file for each slice"


class Tile(NamedTuple):
    """A slice's rows and columns in the picture, and the attributes that place it."""

    window: tuple[slice, slice]
    attributes: dict[str, Any]


class _Grid(NamedTuple):
    rows: int
    columns: int
    corners: Array  # of each slice, in the patient
    flaw: str = ""


def is_mosaic(file: Any) -> bool:
    return bool({"MOSAIC", "VFRAME"} & set(np.ravel(file.get("ImageType") or [])))


def tiles_of(files: list[Any]) -> tuple[list[Tile], str]:
    """The slices of the first volume, which stand for those of all, and any doubt of that."""
    first, (grid, *others) = files[0], map(_grid, files)
    flaw = grid.flaw
    for file, other in zip(files[1:], others, strict=True):
        if len(other.corners) != len(grid.corners):
            raise Refusal(
                f"{file.filename} has {len(other.corners)} slices and {first.filename} has "
                f"{len(grid.corners)}; move one out of the folder"
            )
        if np.abs(other.corners - grid.corners).max() > _UNMOVED:
            flaw = "the volumes lie in different places, and the results' affine is the first one's"
    height, width = first.Rows // grid.rows, first.Columns // grid.columns
    tiles = []
    for number, corner in enumerate(grid.corners):
        row, column = divmod(number, grid.columns)
        window = np.s_[row * height : (row + 1) * height, column * width : (column + 1) * width]
        place = {"ImageOrientationPatient": first.ImageOrientationPatient}
        tiles.append(Tile(window, place | {"ImagePositionPatient": corner.tolist()}))
    return tiles, flaw


def _grid(file: Any) -> _Grid:
    if not is_mosaic(file):
        raise Refusal(f"{file.filename} is one slice among mosaics; move it out of the folder")
    grid = _uih_grid(file) if "VFRAME" in file.ImageType else _siemens_grid(file)
    if grid is None:
        raise Refusal(
            f"{file.filename} is a mosaic that does not say how many slices it has, or where they "
            f"lie; {_EXPORT_IT}"
        )
    if file.Rows % grid.rows or file.Columns % grid.columns:
        raise Refusal(
            f"{file.filename} is a mosaic of {file.Rows} x {file.Columns} pixels, which do not "
            f"divide into {grid.rows} x {grid.columns} slices, as if it was resized; {_EXPORT_IT}"
        )
    return grid


def _siemens_grid(file: Any) -> _Grid | None:
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The DICOM readers are highly experimental")
        from nibabel.nicom import csareader, dicomwrappers

    csa = csareader.get_csa_header(file) or {"tags": {}}
    count = csareader.get_n_mosaic(csa) or private_value(file, *_SIEMENS, _SIEMENS_COUNT)
    placing = ("ImagePositionPatient", "ImageOrientationPatient", "PixelSpacing")
    if not count or not all(map(file.get, placing)):
        return None
    mosaic: Any = dicomwrappers.MosaicWrapper(file, csa, int(count))
    normal, flaw = np.cross(*mosaic.image_orient_patient.T), ""
    if (told := csareader.get_slice_normal(csa)) is None:
        flaw = "the mosaic has lost its CSA header, so its slices may run the other way"
    elif normal @ told < 0:
        normal = -normal
    steps = np.outer(range(count), abs(mosaic.voxel_sizes[2]) * normal)
    return _Grid(mosaic.mosaic_size, mosaic.mosaic_size, mosaic.image_position + steps, flaw)


def _uih_grid(file: Any) -> _Grid | None:
    """Unlike a Siemens mosaic it has no empty rows, and it lists the position of each slice."""
    items = private_value(file, *_UIH, _UIH_SLICES) or []
    if isinstance(items, bytes):  # a private element has no type in the implicit syntax
        items = convert_SQ(items, is_implicit_VR=True, is_little_endian=True)
    corners = [item.get("ImagePositionPatient") for item in items]
    if not (corners and all(corners) and file.get("ImageOrientationPatient")):
        return None
    columns = math.ceil(math.sqrt(len(corners)))
    return _Grid(math.ceil(len(corners) / columns), columns, np.array(corners, float))


def private_value(file: Any, group: int, creator: str, offset: int) -> Any:
    try:
        return file.private_block(group, creator)[offset].value
    except KeyError:
        return None
