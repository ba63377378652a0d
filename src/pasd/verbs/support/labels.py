"""xarray's labels: taken off on the way in, and put back on the way out."""

import sys
from dataclasses import replace
from typing import Any, TypeVar

from pasd.verbs.checks.options import as_list

Result = TypeVar("Result")


def is_labelled(tensor: Any) -> bool:
    xarray = sys.modules.get("xarray")  # if it is not imported, this is none of its objects
    return xarray is not None and isinstance(tensor, xarray.DataArray)


def mode_numbers(tensor: Any, modes: Any) -> Any:
    """`modes` with the names of dims replaced by axes."""
    if modes is None or not is_labelled(tensor):
        return modes
    given = as_list(modes)
    for mode in given:
        if isinstance(mode, str) and mode not in tensor.dims:
            raise ValueError(f"`modes` names {mode!r}; choose from the dims {tensor.dims}")
    return [tensor.dims.index(mode) if isinstance(mode, str) else mode for mode in given]


def aligned_mask(tensor: Any, mask: Any) -> Any:
    """A labelled mask is matched to the tensor by name, and may lack some of its dims."""
    if not (is_labelled(tensor) and is_labelled(mask)):
        return mask
    try:
        _, mask = sys.modules["xarray"].align(tensor, mask, join="exact")
        return mask.broadcast_like(tensor).transpose(*tensor.dims)
    except ValueError as error:
        raise ValueError(
            "the mask's dims or coordinates differ from the tensor's; use mask.reindex_like(tensor)"
        ) from error


def relabelled(result: Result, tensor: Any, *names: str) -> Result:
    """The result with the named arrays as DataArrays, if the tensor was one."""
    if not is_labelled(tensor):
        return result
    arrays = {name: getattr(result, name) for name in names}
    labelled = {name: _like(tensor, a) for name, a in arrays.items() if a is not None}
    return replace(result, **labelled)  # type: ignore[type-var]


def _like(tensor: Any, array: Any) -> Any:
    """The encoding is left behind, as packing made for the input would wrap a signed part."""
    template = tensor.isel(dict.fromkeys(tensor.dims[array.ndim :], 0), drop=True)
    stale = ("valid_range", "valid_min", "valid_max", "actual_range")
    attrs = {} if array.dtype == bool else {k: v for k, v in tensor.attrs.items() if k not in stale}
    return type(tensor)(array, template.coords, template.dims, tensor.name, attrs)
