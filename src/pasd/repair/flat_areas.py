"""Areas of one value: boxes that are stuck, and backgrounds or drawings that are not damage."""

import itertools
from collections.abc import Iterator

import numpy as np

from pasd._types import Array
from pasd.repair.windows import SHORT

_MIN_ENTRIES = 16
_MAX_SHARE = 0.25  # any more is a background
_FILLED = 0.6
_STEADY = 0.75  # of a stuck fibre's steps are zero, even under scattered damage
_CONTRAST = 2.5
_FEW_AXES = 6
_GROWTH = 4


def flat_areas(data: Array) -> tuple[Array, Array]:
    """The entries that are stuck, and those that are flat by nature and so beyond suspicion."""
    labels = _regions(_plateaus(data))
    large = np.bincount(labels.ravel()) >= _MIN_ENTRIES
    large[0] = False
    labels = (np.cumsum(large, dtype=np.int32) * large)[labels]
    stuck = _stuck_boxes(data, labels) | _stuck_fibres(data, labels > 0)
    flat = (labels > 0) & ~stuck
    return stuck, _grown(data, flat) if flat.mean() > _MAX_SHARE else np.zeros_like(flat)


def _grown(data: Array, flat: Array) -> Array:
    """With the entries that continue an area at its own level: its rim, corners and thin arms."""
    long = [axis for axis, length in enumerate(data.shape) if length > SHORT]
    steps = [np.moveaxis(data, axis, 0) for axis in long]
    level = [values[1:] == values[:-1] for values in steps]
    for _ in range(_GROWTH):
        for axis, equal in zip(long, level, strict=True):
            marks = np.moveaxis(flat, axis, 0)
            marks[1:] |= marks[:-1] & equal
            marks[:-1] |= marks[1:] & equal
    return flat


def _regions(marked: Array) -> Array:
    """The connected regions, numbered from 1. For N axes, `ndimage.label` costs 3ᴺ."""
    from scipy import ndimage, sparse

    if marked.ndim <= _FEW_AXES:
        return np.asarray(ndimage.label(marked)[0])
    count = int(marked.sum())
    labels = np.zeros(marked.shape, np.int32)
    labels[marked] = np.arange(count)
    edges = []
    for axis in range(marked.ndim):
        nodes, marks = np.moveaxis(labels, axis, 0), np.moveaxis(marked, axis, 0)
        joined = marks[1:] & marks[:-1]
        edges.append((nodes[1:][joined], nodes[:-1][joined]))
    heads, tails = np.hstack(edges)
    graph = sparse.coo_array((np.ones(len(heads), bool), (heads, tails)), (count, count))
    labels[marked] = sparse.csgraph.connected_components(graph, directed=False)[1] + 1
    return labels


def _stuck_boxes(data: Array, labels: Array) -> Array:
    """Constant boxes that end abruptly in data that varies.

    They predict themselves perfectly, so only their shape gives them away: saturated areas and
    empty backgrounds are not boxes, and the data fades into them.
    """
    from scipy import ndimage

    stuck = np.zeros(data.shape, bool)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if data[box].size > _MAX_SHARE * data.size:
            continue
        left = np.argwhere(labels[box] == label) + [side.start for side in box]
        while len(left) >= _MIN_ENTRIES:  # boxes may overlap, or touch natural saturation
            level = data[tuple(left[0])]
            for corners in _candidates(data, left, level):
                inside = np.all((left >= corners[0]) & (left < corners[1]), axis=1)
                sides = tuple(map(slice, *corners))
                if inside.sum() >= _MIN_ENTRIES and _ends_abruptly(data, sides, level):
                    stuck[sides] |= data[sides] == level
                    left = left[~inside]
                    break
            else:
                break
    return stuck


def _stuck_fibres(data: Array, plateaus: Array) -> Array:
    """Lone constant fibres along an axis on which values seldom repeat."""
    stuck = np.zeros(data.shape, bool)
    if sum(length > SHORT for length in data.shape) < 3:
        return stuck  # a constant column of a table is ordinary, and nothing could replace it
    for axis, length in enumerate(data.shape):
        if length >= _MIN_ENTRIES:
            repeats = np.mean(np.diff(data, axis=axis) == 0, axis, keepdims=True)
            if repeats.mean() < _MAX_SHARE:
                stuck |= (repeats > _STEADY) & (plateaus.mean(axis, keepdims=True) < _MAX_SHARE)
    return stuck


def _plateaus(data: Array) -> Array:
    """Entries in a constant 2 × 2 square, in the plane of any two long axes."""
    flat = np.zeros(data.shape, bool)
    long = [axis for axis, length in enumerate(data.shape) if length > SHORT]
    halves = slice(1, None), slice(-1)
    for plane in itertools.combinations(long, 2):
        values, marks = np.moveaxis(data, plane, (0, 1)), np.moveaxis(flat, plane, (0, 1))
        first, *others = corners = list(itertools.product(halves, halves))
        equal = values[first] == values[others[0]]
        for corner in others[1:]:
            equal &= values[first] == values[corner]
        for corner in corners:
            marks[corner] |= equal
    # Part plateaus of different levels, so that each connected region has one level.
    for axis in range(data.ndim):
        values, marks = np.moveaxis(data, axis, 0), np.moveaxis(flat, axis, 0)
        apart = ~(marks[1:] & marks[:-1] & (values[1:] != values[:-1]))
        marks[1:] &= apart
        marks[:-1] &= apart
    return flat


def _candidates(data: Array, positions: Array, level: float) -> Iterator[Array]:
    """The box that fits the whole area best, then the one that lies behind its first layer."""
    yield _trimmed(data, positions, level)
    first = positions[positions[:, 0] == positions[0, 0]]
    yield _trimmed(data, np.vstack([first, [positions[-1, 0], *first[0, 1:]]]), level)


def _trimmed(data: Array, positions: Array, level: float) -> Array:
    """The corners of the box around `positions`, less the faces that are mostly off the level."""
    corners = np.array([positions.min(axis=0), positions.max(axis=0) + 1])
    for _ in range(2):
        for axis in range(data.ndim):
            members = np.moveaxis(data[tuple(map(slice, *corners))] == level, axis, 0)
            counts = members.reshape(len(members), -1).sum(axis=1)
            full = np.flatnonzero(counts >= _FILLED * counts.max())
            corners[:, axis] = corners[0, axis] + (full[0], full[-1] + 1)
    return corners


def _ends_abruptly(data: Array, box: tuple[slice, ...], level: float) -> bool:
    jumps, slopes, drops = [], [], []
    for axis, side in enumerate(box):
        if data.shape[axis] <= SHORT:
            continue
        rows = np.moveaxis(data[(*box[:axis], slice(None), *box[axis + 1 :])], axis, 0)
        for face, step in ((side.start, -1), (side.stop - 1, 1)):
            outside, further = face + step, face + 2 * step
            if 0 <= further < len(rows):
                drops.append(np.mean(rows[face] == level) - np.mean(rows[outside] == level))
                jumps.append(np.abs(rows[outside] - level).ravel())
                slopes.append(np.abs(rows[outside] - rows[further]).ravel())
    if len(drops) < 2 or np.mean(drops) < _FILLED:  # a round shape thins out gradually
        return False
    jump, slope = np.concatenate(jumps), np.concatenate(slopes)
    jump, slope = jump[~np.isnan(slope)], slope[~np.isnan(slope)]
    if len(slope) < _MIN_ENTRIES or np.mean(slope > 0) < 0.25:  # a drawing, not a measurement
        return False
    return bool(np.median(jump) > _CONTRAST * np.median(slope[slope > 0]))
