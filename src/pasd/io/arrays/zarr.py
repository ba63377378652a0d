"""Zarr 2 and 3: a lone array, a group of arrays, or a store that xarray wrote."""

import base64
import posixpath
import warnings
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any, Literal, NamedTuple

import numpy as np
import xarray as xr
import zarr

from pasd._types import Array
from pasd.blocks.ondisk import lazily
from pasd.io.arrays import attributes, cf_dataset
from pasd.io.arrays.zarr_output import fill
from pasd.io.exact_types import single_or_double
from pasd.io.formats import ZARR_MARKS
from pasd.io.lazy_reading import bounded
from pasd.io.lazy_writing import Pieces, over_chunks
from pasd.io.request import STREAM_IT, Refusal, Request, require_room
from pasd.io.source import Source, metadata_of

_DIMENSIONS = "_ARRAY_DIMENSIONS"  # where xarray names the axes in Zarr 2


class _Layout(NamedTuple):
    version: Literal[2, 3] = 3
    chunks: tuple[int, ...] = ()
    keys: Any = None  # how chunks are named, if not in the version's usual way


def read(path: Path, request: Request) -> Source:
    if not any((path / mark).exists() for mark in ZARR_MARKS):
        raise Refusal(f"{path} is not a Zarr folder; if it is an archive, unpack it first")
    root = _open(path)
    nodes = {"": root}
    if isinstance(root, zarr.Group):
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Object at .* is not recognized")  # a stray file
            nodes |= dict(sorted(root.members(max_depth=None)))
    elif request.variable is not None:
        raise Refusal(f"{path} is one array with no name; leave out `variable`")
    arrays = {name: node for name, node in nodes.items() if isinstance(node, zarr.Array)}
    headers = {name: _header(array) for name, array in arrays.items()}
    name = cf_dataset.choose_variable(path, headers, request.variable)
    # xarray opens a group only if every array in it names its axes.
    labelled = bool(name) and all(len(h.dims) == len(h.shape) for h in headers.values())
    for needed in [name, *(cf_dataset.companions(name, headers) if labelled else ())]:
        _refuse_pickles(path, arrays[needed])
    if labelled and headers[name].dims:
        open_group = partial(_open_group, path.absolute())
        source = cf_dataset.read_variable(path, "zarr", name, headers, open_group, request.lazy)
    else:
        source = _read_plain(path, name, headers[name], nodes, request.lazy)
    layout = _Layout(root.metadata.zarr_format, arrays[name].chunks, _unusual_keys(arrays[name]))
    source._facts["Zarr version"] = str(layout.version)
    source._facts["chunks"] = " x ".join(map(str, layout.chunks))
    return replace(source, _metadata=(*source._metadata, layout), _files=[path / name])


def write(path: Path, array: Array, like: Source | None, packed: bool) -> None:
    own = metadata_of(like, _Layout)
    layout = own._replace(chunks=own.chunks[: array.ndim]) if own else _Layout()
    version, chunks, keys = layout
    labelled = (
        metadata_of(like, cf_dataset.Surroundings) if own else like and (like.axes or like.labels)
    )
    if not labelled:
        _write_plain(path, array, like, packed, layout)
        return
    groups, name, stored = cf_dataset.groups_like(path, array, like, packed)
    if lazy := isinstance(stored, Pieces):
        stored, chunks = over_chunks(stored, chunks)
    home, short = posixpath.split(name)
    groups[home].variables[short].encoding["chunks"] = chunks or None
    for group, dataset in groups.items():
        dataset.attrs = _with_only_level(dataset.attrs, group, (like and like.variable) or "")
        options: dict[str, Any] = {
            "zarr_format": version,
            "consolidated": False,
            "compute": not lazy,
        }
        # Zarr 2 may have no fill value. Older xarray cannot pass this setting on.
        with zarr.config.set({"array.write_empty_chunks": version == 2}):
            dataset.to_zarr(_store(path), mode="a", group=group, **options)
    if keys:
        _recreate(path, name, keys)
    if lazy or keys:
        fill(path, name, stored)
    with warnings.catch_warnings():
        # xarray looks for this summary first. It is an extension to Zarr 3, which others ignore.
        warnings.filterwarnings("ignore", "Consolidated metadata is currently not part")
        zarr.consolidate_metadata(_store(path))


def _unusual_keys(array: Any) -> dict[str, str] | None:
    """OME-Zarr 0.4 requires "/" between a chunk's indices, where Zarr 2 usually has "."."""
    if array.metadata.zarr_format == 2:
        return (
            {"name": "v2", "separator": "/"} if array.metadata.dimension_separator == "/" else None
        )
    encoding = array.metadata.chunk_key_encoding
    keys = {"name": encoding.name, "separator": encoding.separator}
    return None if keys == {"name": "default", "separator": "/"} else keys


def _recreate(path: Path, name: str, keys: Any) -> None:
    """Make an array anew, empty and with these chunk keys, which older xarray cannot be given."""
    old = zarr.open_array(_store(path), path=name, mode="r")
    zarr.create_array(
        _store(path),
        name=name,
        shape=old.shape,
        dtype=old.dtype,
        chunks=old.chunks,
        fill_value=old.fill_value,
        zarr_format=old.metadata.zarr_format,
        attributes=dict(old.attrs),
        dimension_names=getattr(old.metadata, "dimension_names", None),
        chunk_key_encoding=keys,
        overwrite=True,
    )


def _store(path: Path) -> Any:
    """As a string, a path with "::" or "://" in it would be taken for an address."""
    return zarr.storage.LocalStore(path.absolute())


def _open_group(path: Path, group: str, unwanted: list[str]) -> xr.Dataset:
    options: dict[str, Any] = {"consolidated": False, "drop_variables": unwanted}
    return xr.open_dataset(
        _store(path), engine="zarr", group=group, **options, **cf_dataset.UNDECODED
    )


def _open(path: Path) -> Any:
    if (path / ".zarray").exists():
        return zarr.open_array(_store(path), mode="r")
    node = zarr.open(_store(path), mode="r")
    # A consolidated summary may be stale, and it is not what xarray is given to read.
    if isinstance(node, zarr.Group):
        return zarr.open_group(_store(path), mode="r", use_consolidated=False)
    return node


def _header(array: Any) -> cf_dataset.Header:
    described = dict(array.attrs)
    dims = described.pop(_DIMENSIONS, None) or getattr(array.metadata, "dimension_names", None)
    # Zarr's own fill value, usually 0, is data, except in Zarr 2 as xarray writes it.
    if dims and array.metadata.zarr_format == 2 and array.fill_value is not None:
        described["_FillValue"] = array.fill_value
    mark = described.get("_FillValue")
    if isinstance(mark, str) and len(mark) == 12 and mark.endswith("="):  # xarray's, in Zarr 3
        described["_FillValue"] = np.frombuffer(base64.b64decode(mark), "<f8")[0]
    return cf_dataset.Header(
        array.shape, array.dtype, tuple(dims) if dims and all(dims) else (), described
    )


def _refuse_pickles(path: Path, array: Any) -> None:
    codecs = [getattr(array.metadata, key, None) for key in ("filters", "compressor", "codecs")]
    if "pickle" in repr(codecs).lower():  # codecs may be nested
        raise Refusal(
            f"{path / array.path} holds pickled objects, which are never loaded; "
            "save it as numbers or text"
        )


def _read_plain(
    path: Path, name: str, header: cf_dataset.Header, nodes: dict[str, Any], lazy: bool
) -> Source:
    parents = ["/".join(name.split("/")[:depth]) for depth in range(name.count("/") + 1)]
    above = {group: dict(nodes[group].attrs) for group in parents if name}
    about = attributes.describe(header.dtype, header.attributes, above)
    if not lazy:
        require_room(path, header.shape, about.packing.widest, STREAM_IT)
    stored = bounded(path, nodes[name], lazily) if lazy else nodes[name][...]
    return Source(
        array=about.packing.unpack(stored, overwrite=True),
        path=path,
        format="zarr",
        variable=name or None,
        axes=header.dims,
        _facts=about.facts(),
        _metadata=(about,),
    )


def _write_plain(
    path: Path, array: Array, like: Source | None, packed: bool, layout: _Layout
) -> None:
    about = metadata_of(like, attributes.CFMetadata) if like and like.format == "zarr" else None
    name, (version, chunks, keys) = (like and about and like.variable) or "", layout
    stored, decoding = attributes.stored_like(array, like, packed)
    described = attributes.attributes_like(array, like, "zarr")
    described |= {key: np.asarray(value).tolist() for key, value in decoding.items()}
    dims = like.axes[: array.ndim] if like else ()
    if dims and version == 2:
        described[_DIMENSIONS] = dims
    for group, own in about.groups.items() if about else ():
        own = _with_only_level(own, group, name)
        zarr.create_group(_store(path), path=group, zarr_format=version, attributes=own)
    values: Any = stored if stored.dtype == np.float16 else single_or_double(path, stored)
    if isinstance(values, Pieces):
        values, chunks = over_chunks(values, chunks)
    zarr.create_array(
        _store(path),
        name=name,
        shape=values.shape,
        dtype=values.dtype,
        chunks=chunks or "auto",
        fill_value=None,
        zarr_format=version,
        attributes=described,
        dimension_names=dims if dims and version == 3 else None,
        chunk_key_encoding=keys,
    )
    fill(path, name, values)


def _with_only_level(described: dict[Any, Any], group: str, name: str) -> dict[Any, Any]:
    """OME-Zarr lists the levels of a pyramid, and only the level `name` is written."""
    kept = dict(described)
    if isinstance(kept.get("ome"), dict):
        kept["ome"] = _with_only_level(kept["ome"], group, name)
    if isinstance(kept.get("multiscales"), list):
        kept["multiscales"] = [
            pyramid | {"datasets": [level]}
            for pyramid in kept["multiscales"]
            for level in pyramid.get("datasets", ())
            if posixpath.join(group, level.get("path", "")) == name
        ]
    return kept
