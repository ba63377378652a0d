"""A mask laid on the data that it is for, by the geometry of both. Nothing is resampled."""

from dataclasses import replace
from itertools import product
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.io.request import Refusal
from pasd.io.source import Source, metadata_of

_SAME_PLACE = 0.1  # of a voxel; headers round their numbers
_SCANS = ("nifti", "dicom", "mgh", "minc", "afni", "parrec")
_LABELLED = ("netcdf", "zarr")


class _Grid(NamedTuple):
    """`affine` takes the indices along `axes` to a place in the body or on the map."""

    affine: Array
    axes: tuple[int, ...]
    system: int | None = None


def laid_on(mask: Source, data: Source, name: str) -> Any:
    """True where the mask is neither 0 nor missing, in a shape that broadcasts to the data's."""
    marks = aligned(replace(mask, array=np.nan_to_num(mask.array) != 0), data)
    return broadcastable(marks, data.array.shape, f"the {name} {mask.path}")


def broadcastable(mask: Any, shape: tuple[int, ...], name: str) -> Any:
    """A mask may leave out axes that it does not vary along: a brain mask of a series, say."""
    spare = len(shape) - mask.ndim
    if not spare and all(own in (1, side) for own, side in zip(mask.shape, shape, strict=True)):
        return mask
    starts = [k for k in range(spare + 1) if shape[k : k + mask.ndim] == mask.shape]
    if len(starts) != 1:
        problem = "fits in more than one way" if starts else "does not fit"
        raise ValueError(
            f"{name} has shape {mask.shape}, which {problem} the data's {shape}; give one of the "
            "data's shape, with length 1 along any axis that it leaves out"
        )
    return mask[(*[None] * starts[0], ..., *[None] * (spare - starts[0]))]


def aligned(mask: Source, data: Source) -> Any:
    """The mask's array in the data's orientation, with the data's axes if the files say which.

    Without geometry in both, it is returned as it is.
    """
    if mask.format in _LABELLED and data.format in _LABELLED:
        return _by_coordinates(mask, data)
    for grid_of in (_in_the_body, _on_the_map):
        if (own := grid_of(mask)) and (wanted := grid_of(data)):
            return _by_affine(mask, own, data, wanted)
    return mask.array


def _in_the_body(source: Source) -> _Grid | None:
    if source.format not in _SCANS:
        return None
    from pasd.io.scans.nifti import Voxels

    voxels = metadata_of(source, Voxels)
    if voxels is None or voxels.affine is None:
        return None
    return _Grid(voxels.affine, tuple(range(min(source.array.ndim - voxels.colour, 3))))


def _on_the_map(source: Source) -> _Grid | None:
    from pasd.io.scans import georeferencing

    tags = []
    if source.format == "envi":
        from pasd.io.scans.envi import map_of

        tags = georeferencing.from_envi(*map_of(source))
    elif source.format in ("tiff", "frames"):
        from pasd.io.pictures.tiff_frames import Rasters
        from pasd.io.scans.tiff_metadata import Description

        maps = metadata_of(source, Rasters)
        about = (
            maps.each[0].at(source.array.shape[1:3]) if maps else metadata_of(source, Description)
        )
        tags = about.geo_tags if about else []
    names = ("line", "sample") if source.format == "envi" else ("y", "x")
    if (affine := georeferencing.affine_of(tags)) is None or not set(names) <= set(source.axes):
        return None
    return _Grid(affine, tuple(map(source.axes.index, names)), georeferencing.system_of(tags))


def _by_affine(mask: Source, own: _Grid, data: Source, wanted: _Grid) -> Any:
    from nibabel.orientations import inv_ornt_aff, io_orientation

    if min(np.linalg.matrix_rank(grid.affine[:3, :3]) for grid in (own, wanted)) < 3:
        return mask.array
    to_data = np.linalg.solve(wanted.affine, own.affine)
    turn = io_orientation(to_data)
    sides, target = (
        np.array([*(source.array.shape[axis] for axis in grid.axes), 1, 1][:3])
        for source, grid in ((mask, own), (data, wanted))
    )
    if np.isnan(turn).any() or len({own.system, wanted.system} - {None}) > 1:
        raise _elsewhere(mask, data, "in another coordinate system")
    order = np.argsort(turn[:, 0])
    corners = np.array([*product(*((0, side - 1) for side in sides[order]), [1])]).T
    drift = np.abs(to_data @ inv_ornt_aff(turn, sides) @ corners - corners).max()
    # A flat mask holds for every slice.
    if ((sides[order] != target) & (order < len(own.axes))).any():
        raise _elsewhere(mask, data, f"with {_listed(sides[order])} voxels for {_listed(target)}")
    if drift > _SAME_PLACE:
        raise _elsewhere(mask, data, f"up to {drift:.3g} voxels away")
    places: dict[int, int] = {}
    for axis, (to, _) in zip(own.axes, turn.astype(int), strict=False):
        if to < len(wanted.axes):
            places[axis] = wanted.axes[to]
    flipped = [axis for axis, (_, sense) in zip(own.axes, turn, strict=False) if sense < 0]
    # The mask's other axes, such as time or bands, keep their order.
    free = [axis for axis in range(data.array.ndim) if axis not in wanted.axes]
    for axis, side in enumerate(mask.array.shape):
        if axis not in own.axes and side > 1:
            fitting = [other for other in free if data.array.shape[other] == side]
            if not fitting or (len(fitting) > 1 and mask.array.ndim < data.array.ndim):
                raise Refusal(
                    f"the mask {mask.path} has shape {mask.array.shape}, which does not fit the "
                    f"data's {data.array.shape} in one way; give a mask of the data's shape"
                )
            places[axis] = free.pop(free.index(fitting[0]))
    return _laid(mask.array, places, flipped, data)


def _by_coordinates(mask: Source, data: Source) -> Any:
    """Axes go by name, and those of numbers, such as latitude, may run the other way."""
    long = [axis for axis, side in enumerate(mask.array.shape) if side > 1]
    if not mask.axes or any(mask.axes[axis] not in data.axes for axis in long):
        return mask.array
    places, flipped = {axis: data.axes.index(mask.axes[axis]) for axis in long}, []
    if any(mask.array.shape[axis] != data.array.shape[to] for axis, to in places.items()):
        return mask.array
    for axis, to in places.items():
        own, wanted = np.array(mask.labels.get(axis, [])), np.array(data.labels.get(to, []))
        if not (own.size and wanted.size and {own.dtype.kind, wanted.dtype.kind} <= set("iuf")):
            continue
        near = _SAME_PLACE * np.abs(np.diff(wanted)).min()
        if np.allclose(own, wanted, rtol=0, atol=near):
            continue
        if not np.allclose(own[::-1], wanted, rtol=0, atol=near):
            raise _elsewhere(mask, data, f"with other values of {mask.axes[axis]}")
        flipped.append(axis)
    return _laid(mask.array, places, flipped, data)


def _laid(array: Any, places: dict[int, int], flipped: list[int], data: Source) -> Any:
    """Each axis in `places` moves to its place. The others have length 1."""
    shape = [1] * data.array.ndim
    for axis, to in places.items():
        shape[to] = array.shape[axis]
    order = sorted(range(array.ndim), key=lambda axis: places.get(axis, -1))
    array = array[tuple(slice(None, None, -1 if n in flipped else 1) for n in range(array.ndim))]
    return array.transpose(order).reshape(shape)


def _elsewhere(mask: Source, data: Source, how: str) -> Refusal:
    return Refusal(
        f"the mask {mask.path} lies on another grid than {data.path}, {how}; resample it to the "
        "data's grid, or, to apply it entry by entry, give --domain or --mask an .npy file"
    )


def _listed(sides: Array) -> str:
    return " x ".join(map(str, sides))
