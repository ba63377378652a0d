"""Opening a `Source` that the first release pickled.

Its metadata was a dict, and its classes and the tasks of a lazy array were in modules that are
gone. Stand-ins answer to their names. A format's library is imported only for a source of that
format.
"""

import inspect
from dataclasses import replace
from importlib import import_module
from typing import Any

# For each module that is gone, the module that now has each of its names.
MOVED = {
    "cf": {"_read_region": "arrays.cf_dataset"},
    "deferred": {"_read_frames": "lazy_reading", "_unpack_chunk": "first_release"},
    "frames": {"_read_frames": "first_release"},
    "hdf5": {"_Scale": "arrays.hdf5"},
    "netcdf": {"_open_group": "arrays.netcdf"},
    "quantised": {"Quantised": "first_release"},
    "tiff_metadata": {"Description": "scans.tiff_metadata"},
    "tiff_pages": {"_read_pages": "scans.tiff_pages"},
    "video": {"_decode": "pictures.video"},
    "video_seeking": {"KeyFrame": "pictures.video_seeking"},
    "zarr": {"_open_group": "arrays.zarr"},
}
# Each format's own record: its module, its class, and the keys that held its fields.
_RECORDS = {
    "npz": ("arrays.npz", "_Member", "deflated"),
    "matlab": ("arrays.matlab", "MatFile", "version"),
    "hdf5": ("arrays.hdf5", "_Layout", "scales", "titles", "compressed"),
    "netcdf": ("arrays.netcdf", "_Layout", "model", "unlimited"),
    "zarr": ("arrays.zarr", "_Layout", "version", "chunks"),
    "envi": ("scans.envi", "_Header", "header"),
    "nifti": ("scans.nifti", "Voxels", "header", "colour"),
    "dicom": ("scans.nifti", "Voxels", "header", "colour"),
    "video": ("pictures.rasters", "Timing", "rate"),
    "gif": ("pictures.rasters", "Timing", "rate", "durations"),
}


class Quantised:
    """Receives the fields that are now split between `Packed` and `Packing`."""


def _read_frames(*arguments: Any) -> Any:
    frames = _module("pictures.frames")
    return frames._read_frames(frames._read_picture, *arguments)


def _unpack_chunk(stored: Any, unpack: Any, dtype: Any, block_info: Any = None) -> Any:
    """`unpack` calls methods that are gone, so only the record in its closure is used."""
    held = inspect.getclosurevars(unpack).nonlocals
    about = _packed(**vars(held["blank"])) if "blank" in held else _described(held["self"], {})
    return _module("lazy_reading")._map_chunk(stored, about.packing.unpack_at, dtype, block_info)


def records(source: Any, old: dict[str, Any]) -> tuple[object, ...]:
    """What the source's reader would now leave in `Source._metadata`."""
    format, found = source.format, [old["description"]] if "description" in old else []
    if "layout" in old:  # today's class, holding the fields that it had then
        found.append(_table_layout(source, **vars(old["layout"])))
    if "quantised" in old:
        found.append(_packed(**vars(old["quantised"])))
    if "packing" in old:
        about = _described(old["packing"], old["groups"])
        found.append(about._replace(attributes=old["attributes"]))
    if "companions" in old:
        found.append(_record(old, "arrays.cf_dataset", "Surroundings", "companions", "encoding"))
    if old and format in _RECORDS:  # a still GIF has no timing
        found.append(_record(old, *_RECORDS[format]))
    return tuple(found)


def _table_layout(source: Any, *, index: Any, values: Any, spellings: Any, **then: Any) -> Any:
    """It kept no rows, so every row is made from the labels."""
    order, marks = then["order"], (then["separator"], then["declared"], then["marked"])
    places = [order.index(number) for number in range(len(order))]
    layout = _module("table.layout").without_rows(
        [(index + values)[number] if values else "" for number in order],
        dict(zip(places, spellings, strict=False)),
        places[len(index) :],
        path=source.path,
        style=_module("table.delimited").Dialect(*marks),
        has_header=bool(values),
    )
    rows = _module("table.axis").axis_of_rows(len(source.array))
    axes = layout.axes or [replace(rows, places=rows.places[:0])]
    return replace(layout, axes=axes, decimal=then["decimal"], whole=then["whole"])


def _described(packing: Any, groups: dict[str, Any]) -> Any:
    """`packing` is of today's class, holding the fields that it had then."""
    then = vars(packing)
    return _module("arrays.attributes").describe(then["stored"], then["attributes"], groups)


def _record(old: dict[str, Any], module: str, kind: str, *keys: str) -> Any:
    return getattr(_module(module), kind)(*(old[key] for key in keys))


def _packed(stored: Any, slope: Any, intercept: Any, fill: float | None, as_source: bool) -> Any:
    packing, fills = _module("packing"), () if fill is None else (fill,)
    return packing.Packed(stored, packing.Packing(stored.dtype, slope, intercept, fills), as_source)


def _module(name: str) -> Any:
    return import_module(f"pasd.io.{name}")
