"""Boxes stuck at one value, which predict themselves perfectly and so must be found by shape."""

import itertools

import numpy as np

from pasd._types import Array
from pasd.solvers.repair.windows import SHORT

_MIN_ENTRIES = 16
_MAX_SHARE = 0.25  # anything larger is a background
_FILLED = 0.6
_CONTRAST = 3.0


def stuck_boxes(data: Array) -> Array:
    """Constant boxes that end abruptly, on every side, in data that varies.

    Saturated areas and empty backgrounds are not boxes, and the data fades into them.
    """
    from scipy import ndimage

    stuck = np.zeros(data.shape, bool)
    labels, _ = ndimage.label(_plateaus(data))
    sizes = np.bincount(labels.ravel())
    large = sizes >= _MIN_ENTRIES
    large[0] = False
    labels = (np.cumsum(large, dtype=np.int32) * large)[labels]
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if data[box].size > _MAX_SHARE * data.size:
            continue
        level = np.median(data[box][labels[box] == label])
        members = data[box] == level
        if _is_box(members) and _ends_abruptly(data, box, level):
            stuck[box] |= members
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
    return flat


def _is_box(members: Array) -> bool:
    """Whether the faces are as full as the whole, which scattered damage may have thinned."""
    filled = members.mean()
    faces = (members.take(end, axis) for axis in range(members.ndim) for end in (0, -1))
    return bool(filled >= _FILLED and all(face.mean() >= _FILLED * filled for face in faces))


def _ends_abruptly(data: Array, box: tuple[slice, ...], level: float) -> bool:
    jumps, slopes = [], []
    for axis, side in enumerate(box):
        if data.shape[axis] <= SHORT:
            continue
        rows = np.moveaxis(data[(*box[:axis], slice(None), *box[axis + 1 :])], axis, 0)
        for outside, further in ((side.start - 1, side.start - 2), (side.stop, side.stop + 1)):
            if 0 <= further < len(rows):
                jumps.append(np.abs(rows[outside] - level).ravel())
                slopes.append(np.abs(rows[outside] - rows[further]).ravel())
    if len(jumps) < 2:
        return False
    jump, slope = np.concatenate(jumps), np.concatenate(slopes)
    jump, slope = jump[~np.isnan(slope)], slope[~np.isnan(slope)]
    if len(slope) < _MIN_ENTRIES or np.mean(slope > 0) < 0.25:  # a drawing, not a measurement
        return False
    return bool(np.quantile(jump, 0.25) > _CONTRAST * np.median(slope[slope > 0]))
