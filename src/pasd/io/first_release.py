"""Opening a `Source` that the first release pickled.

Its metadata was a dict, and some of the classes in that were in modules that are gone. This module
answers to their names. A format's library is imported only for a source of that format.
"""

import sys
from dataclasses import replace
from importlib import import_module
from pickle import UnpicklingError
from typing import Any

# `Source` imports this module, and a pickle names a class before any of its fields.
for _gone in ("quantised", "hdf5", "tiff_metadata", "deferred", "cf"):
    sys.modules[f"pasd.io.{_gone}"] = sys.modules[__name__]

_MOVED = {"_Scale": "arrays.hdf5", "Description": "scans.tiff_metadata"}
_LAZY_TASKS = ("_read_frames", "_read_region", "_unpack_chunk")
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


def __getattr__(name: str) -> Any:
    if name in _LAZY_TASKS:
        raise UnpicklingError(
            "this lazy source was pickled by an earlier pasd, and holds no values, only that "
            "version's way of reading them; call pasd.read(path, lazy=True) on its file again"
        )
    if name not in _MOVED:
        raise AttributeError(name)
    return getattr(_module(_MOVED[name]), name)


def records(source: Any, old: dict[str, Any]) -> tuple[object, ...]:
    """What the source's reader would now leave in `Source._metadata`."""
    format, found = source.format, [old["description"]] if "description" in old else []
    if "layout" in old:  # today's class, holding the fields that it had then
        found.append(_table_layout(source, **vars(old["layout"])))
    if "quantised" in old:
        found.append(_packed(**vars(old["quantised"])))
    if "packing" in old:  # today's class, holding the fields that it had then
        then, describe = vars(old["packing"]), _module("arrays.attributes").describe
        about = describe(then["stored"], then["attributes"], old["groups"])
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


def _record(old: dict[str, Any], module: str, kind: str, *keys: str) -> Any:
    return getattr(_module(module), kind)(*(old[key] for key in keys))


def _packed(stored: Any, slope: Any, intercept: Any, fill: float | None, as_source: bool) -> Any:
    packing, fills = _module("packing"), () if fill is None else (fill,)
    return packing.Packed(stored, packing.Packing(stored.dtype, slope, intercept, fills), as_source)


def _module(name: str) -> Any:
    return import_module(f"pasd.io.{name}")
