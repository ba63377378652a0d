"""HDF5, through h5py, with its dimension scales and the CF conventions' packing."""

from collections.abc import Sequence
from pathlib import Path, PurePosixPath
from typing import Any, NamedTuple

import h5py
import numpy as np

from pasd._types import Array
from pasd.blocks.ondisk import lazily
from pasd.io.arrays import attributes
from pasd.io.arrays.hdf5_output import created
from pasd.io.arrays.variables import NUMERIC, Shape, choose, name_like
from pasd.io.lazy_reading import bounded
from pasd.io.lazy_writing import Pieces, over_chunks
from pasd.io.request import STREAM_IT, Refusal, Request, require_room
from pasd.io.source import Source, metadata_of

_HDF4_MARK = b"\x0e\x03\x13\x01"
# Bookkeeping of dimension scales and of NetCDF, which would be false in another file.
_INTERNAL = ("DIMENSION_L", "REFERENCE_LIST", "_Netcdf4", "_NCProperties", "_nc3_strict")


class _Scale(NamedTuple):
    name: str
    values: Array
    attributes: dict[str, Any]


class _Layout(NamedTuple):
    scales: dict[int, list[_Scale]]
    titles: Sequence[str]
    compressed: bool = False


def read(path: Path, request: Request) -> Source:
    with path.open("rb") as raw:
        if raw.read(4) == _HDF4_MARK:
            raise Refusal(f"{path} is HDF4, not HDF5; convert it, with h4toh5 for instance")
    with h5py.File(path, "r") as file:
        datasets = _datasets(file, request.variable)
        shapes = {name: dataset.shape for name, dataset in datasets.items()}
        _refuse_split_tables(path, file, shapes, request.variable)
        name = choose(path, shapes, request.variable, _auxiliary(datasets))
        dataset = datasets[name]
        above = {str(p): _attributes(file[str(p)]) for p in PurePosixPath(name).parents}
        about = attributes.describe(dataset.dtype, _attributes(dataset), above)
        if not request.lazy:
            require_room(path, dataset.shape, about.packing.widest, STREAM_IT)
        _require_readable(path, dataset)
        scales = _scales(dataset)
        titles = [axis.label for axis in dataset.dims]
        stored = bounded(path, dataset, lazily) if request.lazy else dataset[()]
        return Source(
            array=about.packing.unpack(stored, overwrite=True),
            path=path,
            format="hdf5",
            variable=name,
            axes=_axes(titles, scales),
            labels={axis: _labels(attached[0]) for axis, attached in scales.items()},
            _facts=about.facts(),
            _metadata=(about, _Layout(scales, titles, dataset.compression is not None)),
            _files=[path, *_files(dataset)],
        )


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    name = name_like(like, "hdf5")
    about = metadata_of(like, attributes.CFMetadata) if like and like.format == "hdf5" else None
    layout = metadata_of(like, _Layout) or _layout_for(array, like, name)
    stored, decoding = attributes.stored_like(array, like, packed)
    compression = "gzip" if layout.compressed and stored.ndim else None
    with created(path) as (file, check):
        if isinstance(stored, Pieces):
            pieces, chunks = over_chunks(stored)
            dataset = file.create_dataset(
                name, stored.shape, stored.dtype, chunks=chunks, compression=compression
            )
            for region, piece in pieces:
                dataset[region] = piece
                check()
        else:
            dataset = file.create_dataset(name, data=stored, compression=compression)
        _describe(dataset, attributes.attributes_like(array, like, "hdf5") | decoding)
        for group, description in about.groups.items() if about else ():
            _describe(file[group], description)
        for number, axis in enumerate(dataset.dims):
            if layout.titles[number]:
                axis.label = layout.titles[number]
            for scale in layout.scales.get(number, ()):
                if scale.name not in file:  # two axes may share one
                    file[scale.name] = scale.values
                    file[scale.name].make_scale(attributes.text(scale.attributes.get("NAME", "")))
                    told = {k: v for k, v in scale.attributes.items() if k not in ("CLASS", "NAME")}
                    _describe(file[scale.name], told)
                axis.attach_scale(file[scale.name])


def _datasets(file: h5py.File, variable: str | None) -> dict[str, h5py.Dataset]:
    """The arrays of numbers. Links are followed only when named, so none is listed twice."""
    nodes: dict[str, Any] = {}
    file.visititems(nodes.__setitem__)
    if variable:
        nodes[variable.lstrip("/")] = file.get(variable)
    return {
        name: node
        for name, node in nodes.items()
        if isinstance(node, h5py.Dataset) and node.dtype.kind in NUMERIC and node.shape is not None
    }


def _refuse_split_tables(
    path: Path, file: h5py.File, shapes: dict[str, Shape], variable: str | None
) -> None:
    """pandas stores a table as records, or as one array for each type of column.

    No array is then the whole table, so one is read only by its own name.
    """
    if variable is not None and variable.lstrip("/") in shapes:
        return
    for group in sorted({str(group) for name in shapes for group in PurePosixPath(name).parents}):
        told = file[group].attrs
        kind = attributes.text(told.get("pandas_type", ""))
        if not kind.endswith("_table") and not (kind == "frame" and told.get("nblocks", 1) > 1):
            continue
        is_matrix = {name: sum(side > 1 for side in shapes[name]) > 1 for name in shapes}
        inside = {name for name in shapes if name.startswith(f"{group}/")}
        beside_the_data = any(is_matrix[name] for name in shapes.keys() - inside)
        if beside_the_data and not any(is_matrix[name] for name in inside):
            continue
        raise Refusal(
            f"{path} holds the pandas table {group!r}, which is not stored as one array; save "
            f"pandas.read_hdf(path, {group!r}) as .parquet or .csv, or name one array in the file "
            "with `variable`"
        )


def _auxiliary(datasets: dict[str, h5py.Dataset]) -> set[str]:
    """Scales, and the arrays that another names as its coordinates or bounds."""
    found = {name for name, dataset in datasets.items() if dataset.is_scale}
    for name, dataset in datasets.items():
        for key in ("coordinates", "bounds"):
            words = attributes.text(dataset.attrs.get(key, "")).split()
            found.update(str(PurePosixPath(name).parent / word).lstrip("/") for word in words)
    return found


def _require_readable(path: Path, dataset: h5py.Dataset) -> None:
    properties = dataset.id.get_create_plist()
    for code, _, _, name in map(properties.get_filter, range(properties.get_nfilters())):
        if not h5py.h5z.filter_avail(code):
            raise Refusal(
                f"{path} is compressed with the filter {attributes.text(name) or code!r}, which "
                "h5py lacks; set HDF5_PLUGIN_PATH to a folder that has it, or save it with gzip"
            )
    # HDF5 gives the fill value, with no error, for a part whose file is absent.
    for name, found in _virtual_parts(dataset).items():
        if found is None:
            raise Refusal(f"{path} takes data from {name}, which is absent; copy it too")


def _virtual_parts(dataset: h5py.Dataset) -> dict[str, Path | None]:
    """Where each file of a virtual dataset is, but for those named by a pattern."""
    folder = Path(dataset.file.filename).parent
    names = {part.file_name for part in dataset.virtual_sources()} if dataset.is_virtual else set()
    return {
        name: next(filter(Path.exists, (folder / name, Path(name))), None)
        for name in sorted(names)
        if "%" not in name and name != "."
    }


def _files(dataset: h5py.Dataset) -> list[Path]:
    """Those that hold the values, which a link or a virtual or external layout puts elsewhere."""
    outside = [Path(name) for name, _, _ in dataset.external or ()]
    return [Path(dataset.file.filename), *filter(None, _virtual_parts(dataset).values()), *outside]


def _attributes(node: Any) -> dict[str, Any]:
    """All but references, which would point nowhere in another file."""
    kept = {}
    for key in node.attrs:
        try:
            dtype = node.attrs.get_id(key).dtype
            portable = not dtype.hasobject or h5py.check_string_dtype(dtype)
            if portable and not key.startswith(_INTERNAL):
                kept[key] = node.attrs[key]
        except (OSError, TypeError):  # a type that NumPy lacks
            continue
    return kept


def _describe(node: Any, description: dict[str, Any]) -> None:
    for key, value in description.items():
        if isinstance(value, str):  # h5py escapes text that is not UTF-8 as it reads it
            node.attrs[key] = value.encode(errors="replace").decode()
        elif np.asarray(value).nbytes < 2**16 - 2**10:  # the most that the common layout holds
            node.attrs[key] = value


def _scales(dataset: h5py.Dataset) -> dict[int, list[_Scale]]:
    scales: dict[int, list[_Scale]] = {}
    for axis, attached in enumerate(dataset.dims):
        for scale in attached.values():
            # NetCDF makes an empty scale for a dimension that has no coordinate.
            if scale.shape == (dataset.shape[axis],) and scale.id.get_storage_size():
                scales.setdefault(axis, []).append(
                    _Scale(scale.name, scale[()], _attributes(scale))
                )
    return scales


def _axes(titles: list[str], scales: dict[int, list[_Scale]]) -> tuple[str, ...]:
    names = [
        title or (PurePosixPath(scales[axis][0].name).name if axis in scales else "")
        for axis, title in enumerate(titles)
    ]
    return tuple(name or f"dim_{axis}" for axis, name in enumerate(names)) if any(names) else ()


def _labels(scale: _Scale) -> list[Any]:
    values = scale.values
    if values.dtype.kind in NUMERIC:
        values = attributes.describe(values.dtype, scale.attributes, {}).packing.unpack(values)
    return attributes.as_labels(values)


def _layout_for(array: Array, like: Source | None, name: str) -> _Layout:
    """Another format's axes and labels as scales. HDF5 has no dates, so those become text."""
    axes, scales = attributes.axes_like(array, like, name), {}
    for axis, values in attributes.labels_like(array, like).items():
        if values.dtype.kind not in NUMERIC:
            values = np.array(list(map(str, attributes.as_labels(values))), h5py.string_dtype())
        scales[axis] = [_Scale(axes[axis], values, {"NAME": axes[axis]})]
    return _Layout(scales, like.axes if like and like.axes else [""] * array.ndim)
