"""Opening a `Source` that the first release pickled.

Its metadata was a dict, and some of the classes in that were in modules that are gone. This module
answers to their names. A format's library is imported only for a source of that format.
"""

import sys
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


def records(format: str, old: dict[str, Any]) -> tuple[object, ...]:
    """What the reader of `format` would now leave in `Source._metadata`."""
    found = [old[key] for key in ("description", "layout") if key in old]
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


def _record(old: dict[str, Any], module: str, kind: str, *keys: str) -> Any:
    return getattr(_module(module), kind)(*(old[key] for key in keys))


def _packed(stored: Any, slope: Any, intercept: Any, fill: float | None, as_source: bool) -> Any:
    packing, fills = _module("packing"), () if fill is None else (fill,)
    return packing.Packed(stored, packing.Packing(stored.dtype, slope, intercept, fills), as_source)


def _module(name: str) -> Any:
    return import_module(f"pasd.io.{name}")
