"""Areas of one value: boxes that are stuck, and backgrounds or drawings that are not damage."""

import itertools
from collections.abc import Iterator

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.windows import SHORT, other_axes

_MIN_ENTRIES = 16
_MAX_SHARE = 0.25  # any more is a background
_LEAST_FILLED = 0.6
_STEADY = 0.75  # of a stuck fibre's steps are zero, even under scattered damage
_CONTRAST = 2.5
_FEW_AXES = 6
_GROWTH = 4


def flat_areas(data: Array) -> tuple[Array, Array]:
    """Return masks of the stuck entries, and of those that are flat by nature and so are good."""
    # Along each axis, whether each two neighbours are equal.
    repeats = [data[_later(n)] == data[_earlier(n)] for n in range(data.ndim)]
    labels = _regions(_plateaus(repeats, data.shape))
    _keep_large(labels.ravel(), np.zeros(labels.max() + 1, np.int64))
    flat = labels > 0
    stuck = _stuck_boxes(data, labels) | _stuck_fibres(repeats, flat)
    flat &= ~stuck
    widespread = np.count_nonzero(flat) > _MAX_SHARE * flat.size
    return stuck, _dilated_at_level(repeats, flat) if widespread else np.zeros_like(flat)


def _earlier(axis: int) -> tuple[slice, ...]:
    """Index the first of each two neighbours along the axis."""
    return *[slice(None)] * axis, slice(-1)


def _later(axis: int) -> tuple[slice, ...]:
    return *[slice(None)] * axis, slice(1, None)


@kernel
def _keep_large(labels: Array, table: Array) -> None:
    """Clear the small regions and number the others afresh. `table` has a zero for each label."""
    for label in labels:
        if label:
            table[label] += 1
    count = 0
    for label in range(len(table)):
        large = table[label] >= _MIN_ENTRIES
        count += large
        table[label] = count * large
    for i in range(len(labels)):
        labels[i] = table[labels[i]]


def _dilated_at_level(repeats: list[Array], flat: Array) -> Array:
    """Extend flat areas in place to adjacent equal entries: borders, corners and thin arms."""
    long = [axis for axis, length in enumerate(flat.shape) if length > SHORT]
    for _ in range(_GROWTH):
        for axis in long:
            flat[_later(axis)] |= flat[_earlier(axis)] & repeats[axis]
            flat[_earlier(axis)] |= flat[_later(axis)] & repeats[axis]
    return flat


def _regions(marked: Array) -> Array:
    """Label the connected regions from 1. For N axes, `ndimage.label` costs 3ᴺ."""
    from scipy import ndimage, sparse

    if marked.ndim <= _FEW_AXES:
        return np.asarray(ndimage.label(marked)[0])
    count = int(marked.sum())
    labels = np.zeros(marked.shape, np.int32)
    labels[marked] = np.arange(count)
    edges = []
    for axis in range(marked.ndim):
        nodes, marks = np.moveaxis(labels, axis, 0), np.moveaxis(marked, axis, 0)
        linked = marks[1:] & marks[:-1]
        edges.append((nodes[1:][linked], nodes[:-1][linked]))
    heads, tails = np.hstack(edges)
    graph = sparse.coo_array((np.ones(len(heads), bool), (heads, tails)), (count, count))
    labels[marked] = sparse.csgraph.connected_components(graph, directed=False)[1] + 1
    return labels


def _stuck_boxes(data: Array, labels: Array) -> Array:
    """Mark the constant boxes that end abruptly in data that varies.

    Their residuals are zero, so only their shape identifies them: saturated areas and empty
    backgrounds are not boxes, and the data fades into them.
    """
    from scipy import ndimage

    stuck = np.zeros(data.shape, bool)
    for label, box in enumerate(ndimage.find_objects(labels), 1):
        if data[box].size > _MAX_SHARE * data.size:
            continue
        left = np.argwhere(labels[box] == label) + [side.start for side in box]
        while len(left) >= _MIN_ENTRIES:  # boxes may overlap, or touch natural saturation
            level = data[tuple(left[0])]
            for corners in _candidate_boxes(data, left, level):
                inside = np.all((left >= corners[0]) & (left < corners[1]), axis=1)
                sides = tuple(map(slice, *corners))
                if inside.sum() >= _MIN_ENTRIES and _ends_abruptly(data, sides, level):
                    stuck[sides] |= data[sides] == level
                    left = left[~inside]
                    break
            else:
                break
    return stuck


def _stuck_fibres(repeats: list[Array], plateaus: Array) -> Array:
    """Mark the isolated constant fibres along axes on which values seldom repeat."""
    from scipy.ndimage import median_filter

    stuck = np.zeros_like(plateaus)
    if sum(length > SHORT for length in stuck.shape) < 3:
        return stuck  # a constant column of a table is ordinary, and nothing could replace it
    for axis, equal in enumerate(repeats):
        if stuck.shape[axis] >= _MIN_ENTRIES and np.count_nonzero(equal) < _MAX_SHARE * equal.size:
            shares = equal.mean(axis, np.float32, keepdims=True)
            if (steady := shares > _STEADY).any():
                # In a dark or quiet part, the fibres around repeat themselves too.
                around = [3 if length > SHORT else 1 for length in shares.shape]
                steady &= median_filter(shares, around, mode="mirror") < _MAX_SHARE
                stuck |= steady & (plateaus.mean(axis, np.float32, keepdims=True) < _MAX_SHARE)
    return stuck


def _plateaus(repeats: list[Array], shape: tuple[int, ...]) -> Array:
    """Mark the entries of each constant 2 × 2 square, in the plane of any two long axes."""
    flat = np.zeros(shape, bool)
    long = [axis for axis, length in enumerate(shape) if length > SHORT]
    for m, n in itertools.combinations(long, 2):
        squares = repeats[m][_earlier(n)] & repeats[m][_later(n)] & repeats[n][_earlier(m)]
        for one, other in itertools.product((_earlier, _later), repeat=2):
            flat[one(m)][other(n)] |= squares
    # Part plateaus of different levels, so that each connected region has one level.
    for axis, equal in enumerate(repeats):
        apart = equal | ~(flat[_earlier(axis)] & flat[_later(axis)])
        flat[_earlier(axis)] &= apart
        flat[_later(axis)] &= apart
    return flat


def _candidate_boxes(data: Array, positions: Array, level: float) -> Iterator[Array]:
    """Yield the box that fits the whole area best, then the one behind its first layer."""
    yield _trimmed_box(data, positions, level)
    first = positions[positions[:, 0] == positions[0, 0]]
    yield _trimmed_box(data, np.vstack([first, [positions[-1, 0], *first[0, 1:]]]), level)


def _trimmed_box(data: Array, positions: Array, level: float) -> Array:
    """Return the corners of the box around `positions`, less faces mostly off the level."""
    low, high = positions.min(axis=0).tolist(), (positions.max(axis=0) + 1).tolist()
    members = data[tuple(map(slice, low, high))] == level
    for _ in range(2):
        size = members.size
        for axis in range(data.ndim):
            counts = members.sum(other_axes(members, axis)).tolist()
            least = _LEAST_FILLED * max(counts)
            full = [place for place, count in enumerate(counts) if count >= least]
            members = members[(*[slice(None)] * axis, slice(full[0], full[-1] + 1))]
            low[axis] += full[0]
        if members.size == size or members.size < _MIN_ENTRIES:
            break
    return np.array([low, np.add(low, members.shape)])


def _ends_abruptly(data: Array, box: tuple[slice, ...], level: float) -> bool:
    """Return whether the jump at the box's faces far exceeds the steps just outside them."""
    layers = []  # at each face: the last inside, the first outside, and the next
    for axis, side in enumerate(box):
        if data.shape[axis] <= SHORT:
            continue
        rows = data[(*box[:axis], slice(None), *box[axis + 1 :])].swapaxes(0, axis)
        for face, step in ((side.start, -1), (side.stop - 1, 1)):
            if 0 <= face + 2 * step < len(rows):
                layers.append((rows[face], rows[face + step], rows[face + 2 * step]))
    drops = [
        (np.count_nonzero(inner == level) - np.count_nonzero(outer == level)) / inner.size
        for inner, outer, _ in layers
    ]
    if len(drops) < 2 or sum(drops) < _LEAST_FILLED * len(
        drops
    ):  # a round shape thins out gradually
        return False
    outside, further = (np.concatenate([own[n].ravel() for own in layers]) for n in (1, 2))
    jump, slope = np.abs(outside - level), np.abs(outside - further)
    jump, slope = jump[~np.isnan(slope)], slope[~np.isnan(slope)]
    if len(slope) < _MIN_ENTRIES or np.mean(slope > 0) < 0.25:  # a drawing, not a measurement
        return False
    return bool(np.median(jump) > _CONTRAST * np.median(slope[slope > 0]))
