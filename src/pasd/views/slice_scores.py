"""The root mean square of each slice of a tensor of distances."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.views.thinning import Key, computed, shape_at

_SLAB = 2**20  # entries, so that no temporary array is large
_MOST_SLABS = 256  # nor any graph of lazy tasks


def slice_scores(
    distance: Callable[[Key], Any],
    observed: Any,
    shape: Sequence[int],
    wanted: Sequence[tuple[Key, Sequence[int]]],
) -> dict[int, Array]:
    """For each (key, axes) wanted, the scores along those axes of the entries under the key.

    `distance` gives the moduli under a key, with zeros where nothing is observed.
    """
    jobs = [(axes, *slab) for key, axes in wanted for slab in _slabs(shape, key)]
    sums = computed([_sums(distance, observed, key, axes) for axes, key, _ in jobs])
    peak = max(float(own) for own, _, _ in sums)

    energy = {axis: np.zeros(shape_at(shape, key)[axis]) for key, axes in wanted for axis in axes}
    count = {axis: np.zeros_like(total) for axis, total in energy.items()}
    for (axes, _, place), (own, energies, counts) in zip(jobs, sums, strict=True):
        for axis, squares, seen in zip(axes, energies, counts, strict=True):
            energy[axis][place[axis]] += squares * (float(own) / (peak or 1.0)) ** 2
            count[axis][place[axis]] += seen
    return {axis: peak * np.sqrt(energy[axis] / np.maximum(count[axis], 1)) for axis in energy}


def _slabs(shape: Sequence[int], key: Key) -> Iterator[tuple[Key, Key]]:
    """Pieces of the entries under `key`: where each lies in the tensor, and among those entries."""
    sides = shape_at(shape, key)
    axis = sides.index(max(sides))
    positions = range(shape[axis])[key[axis]]
    rows = math.ceil(len(positions) / min(math.prod(sides) / _SLAB, _MOST_SLABS))
    for start in range(0, len(positions), rows):
        part, place = positions[start : start + rows], [slice(None)] * len(shape)
        place[axis] = slice(start, start + rows)
        yield (*key[:axis], slice(part.start, part.stop, part.step), *key[axis + 1 :]), tuple(place)


def _sums(distance: Callable[[Key], Any], observed: Any, key: Key, axes: Sequence[int]) -> Any:
    moduli = distance(key).astype(float)
    peak = moduli.max()
    squares = (moduli / (peak + (peak == 0))) ** 2  # squares of wild entries would overflow
    others = [tuple(other for other in range(len(key)) if other != axis) for axis in axes]
    if observed is None:
        counts = [moduli.size // moduli.shape[axis] for axis in axes]
    else:
        counts = [observed[key].sum(summed) for summed in others]
    return [peak, [squares.sum(summed) for summed in others], counts]
