"""Where a raster lies on the map, as GeoTIFF's tags say it."""

import math
import re
from collections.abc import Sequence
from typing import Any

import numpy as np

from pasd._types import Array

Tag = tuple[Any, ...]  # code, type, count, value and True, as tifffile writes it
_SCALE, _TIEPOINTS, _MATRIX, _KEYS, _TEXT, _RPC = 33550, 33922, 34264, 34735, 34737, 50844
_PLACE, _SYSTEM = (_SCALE, _TIEPOINTS, _MATRIX), (_KEYS, 34736, _TEXT)
TAGS = (*_PLACE, *_SYSTEM, _RPC)
_MODEL, _RASTER, _GEOGRAPHIC, _PROJECTED, _CITATION = 1024, 1025, 2048, 3072, 3073
_PIXEL_IS_AREA, _PIXEL_IS_POINT, _USER_DEFINED = 1, 2, 32767
# The code of the whole system closes its well-known text. Others are those of its parts.
_EPSG = re.compile(r'(PROJ|GEOG)CR?S\[.*(?:AUTHORITY|ID)\["EPSG",\s*"?(\d+)"?\]\s*\]', re.DOTALL)


def affine_of(tags: Sequence[Tag]) -> Array | None:
    """From (row, column, 0, 1) to the map's coordinates of that pixel's centre."""
    values = {tag[0]: tag[3] for tag in tags}
    if _MATRIX in values:
        matrix = np.reshape(values[_MATRIX], (4, 4))[:2, [0, 1, 3]]
    elif _SCALE in values and _TIEPOINTS in values:
        (width, height, *_), (column, row, _, x, y, *_) = values[_SCALE], values[_TIEPOINTS]
        matrix = np.array([[width, 0, x - column * width], [0, -height, y + row * height]])
    else:
        return None
    affine, centre = np.eye(4), 0.5 - _origin(tags)
    affine[:2, :2], affine[:2, 3] = matrix[:, [1, 0]], matrix @ [centre, centre, 1]
    return affine


def system_of(tags: Sequence[Tag]) -> int | None:
    """The EPSG code, if there is one."""
    keys = _keys(tags)
    code = keys.get(_PROJECTED, keys.get(_GEOGRAPHIC) if keys.get(_MODEL) == 2 else None)
    return None if code == _USER_DEFINED else code


def shrunk(tags: Sequence[Tag], down: float, across: float) -> list[Tag]:
    """For pixels that are so many times as tall and as wide, over the same ground."""
    origin, factors, kept = _origin(tags), np.array([across, down]), []
    for code, kind, count, value, _ in tags:
        if code == _SCALE:
            value = (*np.multiply(value[:2], factors), *value[2:])
        elif code == _TIEPOINTS:
            points = np.reshape(value, (-1, 6))
            points[:, :2] = (points[:, :2] + origin) / factors - origin
            value = tuple(points.flat)
        elif code == _MATRIX:
            to_old = np.diag([*factors, 1, 1])
            to_old[:2, 3] = origin * (factors - 1)
            value = tuple((np.reshape(value, (4, 4)) @ to_old).flat)
        if code != _RPC:
            kept.append((code, kind, count, value, True))
    return kept


def with_transform(tags: Sequence[Tag], matrix: Array) -> list[Tag]:
    """`matrix` takes (column, row, 1), from the raster's outer corner, to the map's (x, y)."""
    (width, across), (down, height) = matrix[:, :2].tolist()
    x, y = (matrix @ [_origin(tags), _origin(tags), 1]).tolist()
    place = [_doubles(_SCALE, (width, -height, 0)), _doubles(_TIEPOINTS, (0, 0, 0, x, y, 0))]
    if across or down or width < 0 or height > 0:  # GDAL ignores the sign of a scale's height
        place = [_doubles(_MATRIX, (width, across, 0, x, down, height, 0, y, *[0] * 7, 1))]
    return [*place, *(tag for tag in tags if tag[0] not in _PLACE)]


def with_control_points(tags: Sequence[Tag], points: Array) -> list[Tag]:
    """Each is (column, row, 0, x, y, z), from the raster's outer corner."""
    ties = points - _origin(tags) * np.array([1, 1, 0, 0, 0, 0])
    return [_doubles(_TIEPOINTS, ties.ravel().tolist()), *(t for t in tags if t[0] not in _PLACE)]


def with_system(tags: Sequence[Tag], wkt: str) -> list[Tag]:
    """In the coordinate system of this well-known text, or of a name such as EPSG:4326."""
    if named := re.fullmatch(r"EPSG:(\d{4}|[12]\d{4}|32[0-7]\d\d)", wkt, re.IGNORECASE):
        code = int(named[1])  # GeoTIFF 1.0 sets aside the 4000s for geographic systems
        return _with_keys(tags, _GEOGRAPHIC if code // 1000 == 4 else _PROJECTED, code)
    if (found := _EPSG.fullmatch(wkt)) and int(found[2]) < _USER_DEFINED:
        return _with_keys(tags, _PROJECTED if found[1] == "PROJ" else _GEOGRAPHIC, int(found[2]))
    return _with_keys(tags, wkt=wkt)


def from_envi(map_info: Sequence[str], wkt: str) -> list[Tag]:
    """The tags for ENVI's `map info`, or none if that cannot be understood."""
    options = dict(item.replace(" ", "").lower().split("=", 1) for item in map_info if "=" in item)
    words = [item.strip().lower() for item in map_info if "=" not in item]
    try:
        column, row, x, y, width, height = map(float, words[1:7])
        angle = math.radians(float(options.get("rotation", 0)))
    except ValueError:
        return []
    x, y = x - (column - 1) * width, y + (row - 1) * height  # ENVI counts pixels from 1
    cos, sin = math.cos(angle), math.sin(angle)
    matrix = np.array([[cos * width, sin * width, x], [sin * height, -cos * height, y]])
    if abs(angle) == math.pi:  # GDAL's mark of south at the top, with east still at the right
        matrix[:, :2] = np.diag([width, height])
    tags = with_transform([], matrix)
    metric = options.get("units", "meters") == "meters"
    if words[0] == "utm" and words[9:10] == ["wgs-84"] and words[7].isdigit() and metric:
        code = (32700 if words[8] == "south" else 32600) + int(words[7])
        return _with_keys(tags, _PROJECTED, code)
    if words[0].startswith("geographic") and words[7:8] == ["wgs-84"]:
        return _with_keys(tags, _GEOGRAPHIC, 4326)
    return _with_keys(tags, wkt=wkt)


def _with_keys(tags: Sequence[Tag], key: int = 0, code: int = 0, wkt: str = "") -> list[Tag]:
    """The system is an EPSG `code` under its `key`, or well-known text, or unknown."""
    keys = {_RASTER: (0, 1, _keys(tags).get(_RASTER, _PIXEL_IS_AREA))}
    kept = [tag for tag in tags if tag[0] not in _SYSTEM]
    if key:
        keys |= {_MODEL: (0, 1, 1 if key == _PROJECTED else 2), key: (0, 1, code)}
    elif wkt:  # the way of ArcGIS, which GDAL also reads
        text = f"ESRI PE String = {wkt}|".encode("ascii", "replace")
        keys |= {_MODEL: (0, 1, _USER_DEFINED), _CITATION: (_TEXT, len(text), 0)}
        kept.append((_TEXT, 2, 0, text, True))
    directory = [1, 1, 0, len(keys), *(n for each in sorted(keys) for n in (each, *keys[each]))]
    return [*kept, (_KEYS, 3, len(directory), directory, True)]


def _doubles(code: int, values: Sequence[float]) -> Tag:
    return code, 12, len(values), tuple(values), True


def _keys(tags: Sequence[Tag]) -> dict[int, int]:
    """Those whose value is one number, held in the directory itself."""
    directory = next((tag[3] for tag in tags if tag[0] == _KEYS), ())
    entries = zip(*[iter(directory[4:])] * 4, strict=False)
    return {key: value for key, elsewhere, _, value in entries if not elsewhere}


def _origin(tags: Sequence[Tag]) -> float:
    """How far into the first pixel the raster's coordinates start."""
    return 0.5 if _keys(tags).get(_RASTER) == _PIXEL_IS_POINT else 0.0
