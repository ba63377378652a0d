"""The coordinates of several NetCDF files, each with its own packing and units, made comparable."""

import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import xarray as xr

from pasd._types import Array
from pasd.io.arrays import attributes
from pasd.io.arrays.variables import NUMERIC
from pasd.io.request import Refusal

Files = dict[Path, dict[str, xr.Variable]]
RANGES = ("actual_range", "valid_range", "valid_min", "valid_max")
_SINCE = " since "
_SAME_POINT = 0.01  # of the grid's spacing


def unify(files: Files, clock: str | None) -> None:
    """Give each coordinate one packing and one unit, in place. Those that agree keep their bits."""
    usual = next(iter(files.values()))
    spans = {
        name: {str(value.attrs.get(key)) for key in ("bounds", "climatology")} & usual.keys()
        for name, value in usual.items()
        if value.dtype.kind in NUMERIC
    }
    for name in spans:
        abouts = [_about(own[name]) for own in files.values()]
        if len({(about.stored, repr(about.decoding)) for about in abouts}) > 1:
            for own in files.values():
                own[name] = unpacked(own[name])
    for name in spans.keys() - set().union(*spans.values()):
        odd = [path for path, own in files.items() if units(own[name]) != units(usual[name])]
        if not odd:
            continue
        try:
            _recount(files, name, spans[name])
        except (ValueError, OverflowError) as error:
            both = units(files[odd[0]][name]), units(usual[name])
            problem = f"{odd[0]} counts {name} in {both[0]!r}, which cannot be converted to the "
            problem += f"other files' {both[1]!r}; give them the same units"
            if name == clock:
                raise Refusal(problem) from error
            if len({re.sub(r"s?(_| |$)", "", unit.lower()) for unit in both}) > 1:
                warnings.warn(problem, stacklevel=1)  # or they are two spellings of one unit


def unpacked(variable: xr.Variable) -> xr.Variable:
    about = _about(variable)
    spent = {*about.decoding, *RANGES}
    kept = {key: value for key, value in variable.attrs.items() if key not in spent}
    return xr.Variable(variable.dims, about.packing.unpack(variable.values), kept)


def is_same_grid(one: xr.Variable, other: xr.Variable) -> bool:
    """Equal, or so nearly that two packings of one grid could explain it."""
    one, other = unpacked(one), unpacked(other)
    size, steps = np.nanmax(np.abs(one.values)), np.abs(np.diff(one.values))
    slack = _SAME_POINT * steps.min() if steps.size else size * np.finfo(np.float32).eps
    return bool(np.allclose(one.values, other.values, 0, slack, equal_nan=True))


def is_scaled(variable: xr.Variable) -> bool:
    return variable.dtype.kind in NUMERIC and _about(variable).packing.is_scaled


def units(variable: xr.Variable) -> str:
    return str(variable.attrs.get("units", ""))


def calendar(times: xr.Variable) -> str:
    name = str(times.attrs.get("calendar", "standard")).lower()
    return {"gregorian": "standard", "365_day": "noleap", "366_day": "all_leap"}.get(name, name)


def _about(variable: xr.Variable) -> attributes.CFMetadata:
    return attributes.describe(variable.dtype, variable.attrs, {})


def _recount(files: Files, name: str, spans: set[str]) -> None:
    """Count a time and its bounds in the first file's units, or in finer ones that are exact."""
    import netCDF4

    usual = next(iter(files.values()))[name]
    if len({_SINCE in units(own[name]) for own in files.values()}) > 1:
        raise ValueError("dates among durations")
    members = [(own, key, unpacked(own[key])) for own in files.values() for key in (name, *spans)]
    dates = [
        _dates(value.values, units(value) or units(own[name]), calendar(own[name]))
        for own, _, value in members
    ]
    choices = []
    for unit in _finer_units(units(usual)):
        counts = [netCDF4.date2num(each, _dated(unit), calendar(usual)) for each in dates]
        choices.append((unit, counts))
        if not any(np.any(np.asarray(each, float) % 2.0**-10) for each in counts):
            break
    else:
        unit, counts = choices[0]
    for (own, key, value), known in zip(members, counts, strict=True):
        values = np.full(value.shape, np.nan)
        values[np.isfinite(value.values)] = known
        described = value.attrs | ({"units": unit} if "units" in value.attrs else {})
        own[key] = xr.Variable(value.dims, values, described)


def _dates(counts: Array, unit: str, calendar: str) -> Any:
    """Of the counts that are not missing, to the microsecond."""
    import netCDF4

    counts = counts[np.isfinite(counts)]
    if unit.startswith("nanoseconds"):
        counts, unit = (counts + 500) // 1000, unit.replace("nano", "micro")
    return netCDF4.num2date(counts, _dated(unit), calendar)


def _finer_units(unit: str) -> Iterator[str]:
    """An hour is no exact number of days, and would be labelled 00:59:59.999999."""
    step, since, epoch = unit.replace("nanoseconds", "microseconds").partition(_SINCE)
    return (finer + since + epoch for finer in (step, "hours", "minutes", "seconds"))


def _dated(unit: str) -> str:
    """A duration is converted as a time since any day."""
    return unit if _SINCE in unit else f"{unit}{_SINCE}2000-01-01"
