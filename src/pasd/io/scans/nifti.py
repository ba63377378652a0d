"""NIfTI-1 and NIfTI-2, through NiBabel. Pairs of .hdr and .img, also Analyze's, are read too."""

import math
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import nibabel
import numpy as np
from nibabel.fileholders import FileHolder
from nibabel.openers import ImageOpener

from pasd._types import Array
from pasd.blocks.ondisk import raw
from pasd.io.exact_types import USUAL_DTYPES, require_exact
from pasd.io.lazy_writing import as_type, write_raw
from pasd.io.packing import Packed, Packing, packed_like
from pasd.io.request import STREAM_IT, Refusal, Request, require_bytes, require_room
from pasd.io.source import Source, metadata_of

_AXES = ("x", "y", "z", "time", "u", "v", "w")
_LONGEST_HEADER = 540
_LONGEST_NIFTI1_SIDE = 32767
_BEST_GZIP_RATIO = 1032
_SECONDS = {"s": 1, "ms": 1e-3, "µs": 1e-6}
_UNITS = {"meter": "m", "mm": "mm", "micron": "µm", "sec": "s", "msec": "ms", "usec": "µs"}


class Voxels(NamedTuple):
    """A NIfTI header that places a scan, and whether the last axis holds its colours."""

    header: Any
    colour: bool = False

    @property
    def affine(self) -> Array | None:
        """From voxels to RAS, if the header says where they lie."""
        if not (self.header["sform_code"] or self.header["qform_code"]):
            return None
        affine: Array = self.header.get_best_affine()
        return affine if np.isfinite(affine).all() else None

    @property
    def seconds(self) -> float:
        """From one volume to the next, or 0."""
        return _SECONDS.get(_units(self.header)[1], 0) * float(self.header["pixdim"][4])


def read(path: Path, request: Request) -> Source:
    kind = _kind_of(path, (nibabel.Nifti1Image, nibabel.Nifti2Image))
    if kind is None:
        raise Refusal(f"{path} has no NIfTI header: it is truncated or misnamed; export it again")
    image = kind.from_file_map({"image": FileHolder(str(path))}, mmap=False)
    return _read(path, path, image, request.lazy)


def read_pair(path: Path, header: Path, data: Path, lazy: bool) -> Source | None:
    """None if the header is neither NIfTI's nor Analyze's."""
    kind = _kind_of(header, (nibabel.Nifti1Pair, nibabel.Nifti2Pair, nibabel.Spm2AnalyzeImage))
    if kind is None:
        return None
    files = {"header": header, "image": data, "mat": header.with_suffix(".mat")}
    holders = {role: FileHolder(str(file)) for role, file in files.items()}
    source = _read(path, data, kind.from_file_map(holders, mmap=False), lazy)
    return replace(source, _files=[header, data])


def check_shape(path: Path, shape: tuple[int, ...]) -> None:
    if not 1 <= len(shape) <= len(_AXES):
        raise Refusal(f"NIfTI holds 1 to {len(_AXES)} axes, not {len(shape)}; write .npy instead")


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    header, colour = metadata_of(like, Voxels) or (None, False)
    values = packed_like(path, array, like, packed, "nifti")
    stored = require_exact(path, values.stored, USUAL_DTYPES)
    colour = colour and values.stored.dtype == np.uint8
    colour = colour and like is not None and array.shape == like.array.shape
    voxel = [(channel, "u1") for channel in "RGBA"[: array.shape[-1]]] if colour else stored.dtype
    # A stand-in that takes no memory, from which to make the header.
    blank = np.broadcast_to(np.zeros((), voxel), array.shape[:-1] if colour else array.shape)
    wide = isinstance(header, nibabel.Nifti2Header) or max(array.shape) > _LONGEST_NIFTI1_SIDE
    kind: Any = nibabel.Nifti2Image if wide else nibabel.Nifti1Image
    # With a header and no affine, NiBabel leaves the sform, the qform and their codes alone.
    image = kind(blank, np.eye(4) if header is None else None, header, dtype=blank.dtype)
    image.header.set_slope_inter(values.packing.scale, values.packing.offset)
    if not packed:
        image.header["cal_min"] = image.header["cal_max"] = 0  # that window would hide a part
    image.update_header()
    opened: Any = ImageOpener(str(path), "wb")
    with opened as file:
        image.header.write_to(file)
        file.write(bytes(image.header.get_data_offset() - file.tell()))
        ordered = stored.transpose([*range(blank.ndim)[::-1], *range(blank.ndim, array.ndim)])
        write_raw(file.fobj, as_type(ordered, stored.dtype.newbyteorder(image.header.endianness)))


def scanner_header(affine: Array, seconds: float | None, space: str = "scanner") -> Any:
    """A header for voxels that `affine` takes to RAS millimetres, of a scanner or a template."""
    header = nibabel.Nifti1Header()
    header.set_data_shape((1, 1, 1, 1))
    header.set_sform(affine, space)
    header.set_qform(affine, space)
    if not np.allclose(header.get_qform(), affine, atol=1e-3):
        header["qform_code"] = 0  # it cannot hold the shear of a tilted gantry
    header.set_xyzt_units("mm", "sec" if seconds else None)
    header["pixdim"][4] = seconds or 1
    return header


def _kind_of(path: Path, kinds: tuple[Any, ...]) -> Any:
    """Told by content, since NiBabel's own search is misled by endings in mixed case."""
    with ImageOpener(str(path)) as file:
        start = file.read(_LONGEST_HEADER)
    return next((kind for kind in kinds if kind.header_class.may_contain_header(start)), None)


def _read(path: Path, data: Path, image: Any, lazy: bool) -> Source:
    proxy, header = image.dataobj, image.header
    stored = stored_values(path, data, proxy, lazy)
    if not isinstance(header, nibabel.Nifti1Header):
        header = nibabel.Nifti1Image(stored, image.affine, header).header
    if colour := bool(stored.dtype.names):
        channels = np.stack([stored[name] for name in stored.dtype.names], axis=-1)
        values = Packed(channels, Packing(channels.dtype))
    else:
        values = Packed(stored, Packing(stored.dtype, float(proxy.slope), float(proxy.inter)))
    source = placed(path, "nifti", Voxels(header, colour), values)
    if values.packing.is_scaled:
        source._facts["stored as"] = f"{stored.dtype.name} × {proxy.slope:g} + {proxy.inter:g}"
    return source


def stored_values(path: Path, data: Path, proxy: Any, lazy: bool) -> Any:
    """What one of NiBabel's plain array proxies stands for, unscaled."""
    ratio = _BEST_GZIP_RATIO if data.suffix.lower() in (".gz", ".mgz") else 1
    shape = tuple(map(int, proxy.shape))
    promised = proxy.offset + math.prod(shape) * proxy.dtype.itemsize
    require_bytes(data, promised, ratio * data.stat().st_size)
    if lazy and ratio == 1:
        return raw(data, proxy.offset, shape, proxy.dtype, "F")
    require_room(path, shape, proxy.dtype, STREAM_IT if ratio == 1 else "")
    return proxy.get_unscaled()


def placed(path: Path, format: str, voxels: Voxels, values: Packed) -> Source:
    """The source of a scan in any format, whose geometry is put as a NIfTI header."""
    header, shape = voxels.header, values.stored.shape
    axes = _AXES[: len(shape) - voxels.colour]
    space, time = _units(header)
    zooms = header["pixdim"][1 : len(axes) + 1]
    facts = {"voxel size": f"{' × '.join(f'{side:.4g}' for side in zooms[:3])} {space}".strip()}
    if (affine := voxels.affine) is not None:
        facts["orientation"] = "".join(code or "?" for code in nibabel.aff2axcodes(affine))
    labels: dict[int, Any] = {}
    if len(axes) > 3 and time and zooms[3] > 0:
        facts["time step"] = f"{zooms[3]:g} {time}"
        times = header["toffset"] + float(zooms[3]) * np.arange(shape[3])
        labels[3] = [f"{moment:g} {time}" for moment in times]
    return Source(
        array=values.unpack(path),
        path=path,
        format=format,
        axes=(*axes, "channel") if voxels.colour else axes,
        labels=labels,
        _facts=facts,
        _metadata=(voxels, values),
    )


def _units(header: Any) -> tuple[str, str]:
    try:
        space, time = header.get_xyzt_units()
    except KeyError:  # some converters leave junk in this field
        return "", ""
    return _UNITS.get(space, ""), _UNITS.get(time, "")
