"""DICOM files and series, through pydicom, as slices × rows × columns. Read only."""

import warnings
from collections import Counter, defaultdict
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np
import pydicom

from pasd.io.formats import is_dicom, visible_files
from pasd.io.read_errors import reading
from pasd.io.request import Refusal, Request, require_bytes, require_room
from pasd.io.scans.dicom_frames import Frame
from pasd.io.scans.dicom_geometry import Stack, arrange
from pasd.io.scans.dicom_mosaics import is_mosaic, tiles_of
from pasd.io.scans.dicom_pixels import frame_count, frame_values
from pasd.io.scans.nifti import Voxels, scanner_header
from pasd.io.source import Source


def read(path: Path, request: Request) -> Source:
    name, files = _choose(path, _series(path), request.variable)
    _check_sizes(path, files)
    stack = _arranged(files)
    if stack.flaw:
        warnings.warn(stack.flaw, stacklevel=1)
    values = {file.filename: frame_values(file) for file in files}
    pictures = ((values[frame.file.filename][frame.index], frame.tile) for frame in stack.frames)
    array = np.stack([picture[tile.window] if tile else picture for picture, tile in pictures])
    axes: tuple[str, ...] = (stack.axis, "row", "column")
    if stack.volumes > 1:  # after the three of space, where NIfTI has it
        array = np.moveaxis(array.reshape(-1, stack.volumes, *array.shape[1:]), 1, 3)
        axes = (*axes, "volume")
    if colour := array.ndim > len(axes):
        axes = (*axes, "channel")
    affine, labels = stack.affine, {0: stack.labels}
    if len(array) == 1:
        array, axes, affine, labels = array[0], axes[1:], affine[:, [1, 2, 0, 3]], {}
    seconds = float(stack.frames[0].get("RepetitionTime", 0)) / 1000
    header = scanner_header(affine, seconds if stack.volumes > 1 else None)
    if not stack.is_placed:
        header["sform_code"] = header["qform_code"] = 0
    facts = {"modality": files[0].get("Modality"), "series": files[0].get("SeriesDescription")}
    if stack.frames[0].spacing:
        sides = header["pixdim"][1:4] if "slice" in axes else stack.frames[0].spacing
        facts["voxel size"] = " × ".join(f"{side:.4g}" for side in sides) + " mm"
    return Source(
        array=array,
        path=path,
        format="dicom",
        variable=name,
        axes=axes,
        labels=dict(labels),
        _facts={key: str(fact) for key, fact in (facts | {"caution": stack.flaw}).items() if fact},
        _metadata=(Voxels(header, colour),),
    )


def _arranged(files: list[Any]) -> Stack:
    frames = [Frame(file, n) for file in files for n in range(frame_count(file))]
    if not any(map(is_mosaic, files)):
        return arrange(frames)
    frames.sort(key=lambda frame: frame.turn)
    tiles, flaw = tiles_of([frame.file for frame in frames])
    stack = arrange([replace(frame, tile=tile) for frame in frames for tile in tiles])
    return replace(stack, flaw=stack.flaw or flaw)


def _series(path: Path) -> dict[str, list[Any]]:
    """The headers of each series of images, by its number where that tells them apart."""
    headers = _headers(visible_files(path) if path.is_dir() else [path])
    if not headers and path.is_dir():  # a disc: DICOMDIR on top, and the images below
        below = (file for file in path.rglob("*") if file.is_file())
        headers = _headers([file for file in below if not _is_hidden(file.relative_to(path))])
    if not headers:
        raise Refusal(f"{path} holds no DICOM image; give an image file or the folder of a series")
    by_uid = defaultdict(list)
    for header in headers:
        by_uid[str(header.get("SeriesInstanceUID", ""))].append(header)
    numbers = {uid: str(files[0].get("SeriesNumber") or uid) for uid, files in by_uid.items()}
    uses = Counter(numbers.values())
    return {numbers[uid] if uses[numbers[uid]] == 1 else uid: by_uid[uid] for uid in by_uid}


def _is_hidden(path: Path) -> bool:
    return any(part.startswith(".") for part in path.parts)


def _headers(paths: list[Path]) -> list[Any]:
    headers = []
    for path in sorted(filter(is_dicom, paths)):
        with reading(path, "dicom"):
            header = pydicom.dcmread(path, stop_before_pixels=True, force=True)
            kind = header.file_meta.get("MediaStorageSOPClassUID") or header.get("SOPClassUID")
            size = [header.get(key) for key in ("Rows", "Columns")]
            is_other = _is_other_object(header, kind) and not _has_pixels(path)
        if is_other:
            continue
        if not all(isinstance(side, int) for side in size):
            raise Refusal(
                f"{path} is truncated or damaged (its header gives no image size); "
                "copy or export it again"
            )
        headers.append(header)
    return headers


def _is_other_object(header: Any, kind: Any) -> bool:
    """An index, report, spectrum or maker's record, as opposed to an image that was cut short."""
    if kind == pydicom.uid.MediaStorageDirectoryStorage:
        return True
    is_whole = "SeriesInstanceUID" in header or "SOPInstanceUID" in header  # which follow the kind
    return bool(kind and is_whole and "Image Storage" not in kind.name)


def _has_pixels(path: Path) -> bool:
    """A dose grid has, and so may an object of a private kind. A size alone shows nothing."""
    file = pydicom.dcmread(path, defer_size=0, force=True)
    return any(f"{kind}PixelData" in file for kind in ("", "Float", "DoubleFloat"))


def _choose(
    path: Path, series: dict[str, list[Any]], variable: str | None
) -> tuple[str | None, list[Any]]:
    matches = [
        name
        for name, (first, *_) in series.items()
        if variable in (None, name, first.get("SeriesDescription"), first.get("SeriesInstanceUID"))
    ]
    if len(matches) == 1:
        return matches[0] or None, series[matches[0]]
    listing = ", ".join(
        f"{name} ({files[0].get('SeriesDescription') or 'no description'}; files: {len(files)})"
        for name, files in series.items()
    )
    problem = "several series" if matches else f"no series {variable!r}"
    raise Refusal(f"{path} has {problem}; choose with `variable` (--variable) from: {listing}")


def _check_sizes(path: Path, files: list[Any]) -> None:
    sizes = [(file.Rows, file.Columns, file.get("SamplesPerPixel", 1)) for file in files]
    usual = Counter(sizes).most_common(1)[0][0]
    for file, size in zip(files, sizes, strict=True):
        if size != usual:
            raise Refusal(
                f"{file.filename} has (rows, columns, channels) {size} and the rest of its series "
                f"{usual}; move it out of the folder"
            )
        syntax = file.file_meta.get("TransferSyntaxUID")
        if syntax in (pydicom.uid.ImplicitVRLittleEndian, pydicom.uid.ExplicitVRLittleEndian):
            bits = frame_count(file) * file.Rows * file.Columns * (file.get("BitsAllocated") or 8)
            require_bytes(Path(file.filename), bits // 8, Path(file.filename).stat().st_size)
        # However well it is compressed, a frame takes a byte.
        require_bytes(Path(file.filename), frame_count(file), Path(file.filename).stat().st_size)
    require_room(path, (sum(map(frame_count, files)), *usual), np.float64)
