"""The root mean square of each slice of a tensor of distances."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.anomaly.split import AxisGroup
from pasd.blocks.pieces import Key, computed, shape_at

_SLAB = 2**20  # entries, so that no temporary array is large
_MOST_SLABS = 256  # nor any graph of lazy tasks


def distance_scores(
    distance: Callable[[Key], Any],
    observed: Any,
    shape: Sequence[int],
    wanted: Sequence[tuple[Key, Sequence[AxisGroup]]],
) -> dict[AxisGroup, Array]:
    """Return each slice's root mean square distance, for each group of axes that is `wanted`.

    A pair (key, groups) scores only the entries under its key. `distance` gives the moduli under a
    key, with zeros where nothing is observed.
    """
    jobs = [(groups, *slab) for key, groups in wanted for slab in _slabs(shape, key, groups)]
    sums = computed([_sums(distance, observed, key, groups) for groups, key, _ in jobs])
    peak = max(float(own) for own, _, _ in sums)

    energy = {
        axes: np.zeros([shape_at(shape, key)[n] for n in axes])
        for key, groups in wanted
        for axes in groups
    }
    count = {axes: np.zeros_like(total) for axes, total in energy.items()}
    for (groups, _, place), (own, energies, counts) in zip(jobs, sums, strict=True):
        for axes, squares, seen in zip(groups, energies, counts, strict=True):
            where = tuple(place[n] for n in axes)
            energy[axes][where] += squares * (float(own) / (peak or 1.0)) ** 2
            count[axes][where] += seen
    return {axes: peak * np.sqrt(energy[axes] / np.maximum(count[axes], 1)) for axes in energy}


def _slabs(
    shape: Sequence[int], key: Key, groups: Sequence[AxisGroup]
) -> Iterator[tuple[Key, Key]]:
    """Yield slabs of the entries under `key`: a key into the tensor, and one into the entries."""
    sides = shape_at(shape, key)
    mapped = [n for axes in groups if len(axes) > 1 for n in axes]  # no slab holds a whole map
    axis = max(mapped or range(len(sides)), key=sides.__getitem__)
    positions = range(shape[axis])[key[axis]]
    rows = math.ceil(len(positions) / min(math.prod(sides) / _SLAB, _MOST_SLABS))
    for start in range(0, len(positions), rows):
        part, place = positions[start : start + rows], [slice(None)] * len(shape)
        place[axis] = slice(start, start + rows)
        yield (*key[:axis], slice(part.start, part.stop, part.step), *key[axis + 1 :]), tuple(place)


def _sums(
    distance: Callable[[Key], Any], observed: Any, key: Key, groups: Sequence[AxisGroup]
) -> Any:
    """Return the largest distance, and by group the sums of squares over its square, and counts."""
    moduli = distance(key).astype(float)
    peak = moduli.max()
    squares = (moduli / (peak + (peak == 0))) ** 2  # squares of huge entries would overflow
    others = [tuple(other for other in range(len(key)) if other not in axes) for axes in groups]
    if observed is None:
        counts = [math.prod(moduli.shape[n] for n in summed) for summed in others]
    else:
        counts = [observed[key].sum(summed) for summed in others]
    return [peak, [squares.sum(summed) for summed in others], counts]
