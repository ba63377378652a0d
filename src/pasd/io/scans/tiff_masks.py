"""The masks that GDAL knows in a TIFF: inside, beside, a nodata value for each band, or alpha."""

from itertools import takewhile
from pathlib import Path
from typing import Any

import numpy as np
import tifffile

from pasd.blocks.ondisk import is_lazy
from pasd.io.formats import beside
from pasd.io.packing import Packing
from pasd.io.request import Refusal
from pasd.io.scans.nodata import is_nodata
from pasd.io.scans.tiff_checks import check_data
from pasd.io.scans.tiff_metadata import Description
from pasd.io.scans.tiff_pages import is_accessory, stored_values


def sidecar(path: Path) -> Path | None:
    return beside(path, path.name, [".msk"])


def has_mask(path: Path, file: Any, parts: list[Any], about: Description) -> bool:
    inner = any(_inner_mask(file, part) is not None for part in parts)
    return inner or bool(sidecar(path)) or _has_nodata_by_band(about) or _has_alpha(parts[0], about)


def masked(
    values: Any, stored: Any, path: Path, file: Any, parts: list[Any], about: Description
) -> Any:
    """The values, with NaN where the mask is 0. For a file that `has_mask`."""
    lazy, inner = is_lazy(stored), [_inner_mask(file, part) for part in parts]
    if any(mask is not None for mask in inner):
        each = [_valid(path, mask, part, lazy) for mask, part in zip(inner, parts, strict=True)]
        valid = np.stack(each) if parts[1:] else each[0]
    elif outer := sidecar(path):
        with tifffile.TiffFile(outer) as masks:
            valid = _valid(outer, masks.series[0], parts[0], lazy)
    elif _has_nodata_by_band(about):
        valid = True
    else:
        valid = np.take(stored, [-1], about.axes.index("S")) != 0
    if _has_nodata_by_band(about):
        valid = valid & ~_nodata_by_band(stored, about)
    if not lazy and valid.all():
        return values
    return np.where(
        valid, values.astype(np.result_type(values.dtype, np.float32)), np.float32("nan")
    )


def _inner_mask(file: Any, part: Any) -> Any:
    """A mask follows its image, among that image's overviews."""
    later = takewhile(is_accessory, file.series[file.series.index(part) + 1 :])
    size = part.keyframe.imagelength, part.keyframe.imagewidth
    masks = (other for other in later if other.keyframe.is_mask)
    return next((m for m in masks if (m.keyframe.imagelength, m.keyframe.imagewidth) == size), None)


def _has_nodata_by_band(about: Description) -> bool:
    return "S" in about.axes and len(set(map(str, about.band_nodata))) > 1


def _nodata_by_band(stored: Any, about: Description) -> Any:
    axis, gaps = about.axes.index("S"), []
    for band, fill in zip(np.moveaxis(stored, axis, 0), about.band_nodata, strict=True):
        marks = Packing(stored.dtype, fills=() if fill is None else (fill,)).marks
        gaps.append(is_nodata(band, marks[0]) if marks.size else np.zeros_like(band, bool))
    return np.stack(gaps, axis)


def _has_alpha(part: Any, about: Description) -> bool:
    """Only in a map: in any other picture, transparency is a channel like the rest."""
    page = part.keyframe
    is_alpha = page.extrasamples[-1:] in ((1,), (2,)) and page.samplesperpixel in (2, 4)
    is_map = bool(about.geo_tags) and about.nodata is None and "S" in about.axes
    return is_map and is_alpha and part.dtype in (np.uint8, np.uint16)


def _valid(path: Path, mask: Any, image: Any, lazy: bool) -> Any:
    """In the image's shape. A mask has one band, or one for each of the image's."""
    if mask is None:
        return np.broadcast_to(True, image.shape)
    check_data(path, mask.parent, mask)
    valid = stored_values(path, [mask], lazy) != 0
    if "S" in image.axes:
        valid = (
            np.moveaxis(valid, mask.axes.index("S"), -1) if "S" in mask.axes else valid[..., None]
        )
        valid = np.moveaxis(valid, -1, image.axes.index("S") - image.ndim)
    try:
        return np.broadcast_to(valid, image.shape)
    except ValueError:
        raise Refusal(
            f"the mask in {path} has shape {mask.shape}, and its image {image.shape}; "
            "remove the mask, or export them again"
        ) from None
