"""The connected regions of a mask, found from its runs: far fewer than its pixels."""

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel


def light_regions(marked: Array, weights: Array, least: int) -> Array:
    """The regions of each frame of (n, h, w) whose whole `weights` add up to less than `least`.

    The weights are for each frame, or for all of them. Pixels touch by their sides.
    """
    light = np.zeros(marked.shape, bool)
    weights = weights.reshape(-1, *marked.shape[1:]).astype(np.int32, "C", copy=False)
    _mark_light(np.ascontiguousarray(marked), weights, least, light)
    return light


@kernel
def _mark_light(marked: Array, weights: Array, least: int, out: Array) -> None:
    _, height, width = marked.shape
    runs = np.empty((height * (width // 2 + 1), 3), np.int32)
    parents, totals = np.empty(len(runs), np.int32), np.empty(len(runs), np.int64)
    for t in range(len(marked)):
        count, own = _find_runs(marked[t], runs), weights[t % len(weights)]
        _join(runs[:count], parents)
        for k in range(count):
            parents[k], totals[k] = parents[parents[k]], 0  # a parent comes before its children
            totals[parents[k]] += own[runs[k, 0], runs[k, 1] : runs[k, 2]].sum()
        for k in range(count):
            if totals[parents[k]] < least:
                out[t, runs[k, 0], runs[k, 1] : runs[k, 2]] = True


@kernel
def _find_runs(marked: Array, runs: Array) -> int:
    """Write the row, the start and the stop of each. Returns their count."""
    count = 0
    for i in range(len(marked)):
        row, inside = marked[i], False
        for j in range(len(row)):
            if row[j] != inside:
                inside = row[j]
                if inside:
                    runs[count, 0], runs[count, 1], runs[count, 2] = i, j, len(row)
                    count += 1
                else:
                    runs[count - 1, 2] = j
    return count


@kernel
def _join(runs: Array, parents: Array) -> None:
    """Union and find, over the runs that overlap in neighbouring rows."""
    above = 0
    for k in range(len(runs)):
        row, start, stop = runs[k, 0], runs[k, 1], runs[k, 2]
        parents[k] = root = k
        while runs[above, 0] < row - 1 or (runs[above, 0] < row and runs[above, 2] <= start):
            above += 1
        for touched in range(above, k):
            if runs[touched, 0] == row or runs[touched, 1] >= stop:
                break
            other = touched
            while parents[other] != other:
                parents[other] = parents[parents[other]]
                other = parents[other]
            parents[max(root, other)] = min(root, other)
            root = min(root, other)
