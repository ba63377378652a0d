"""One pass over every entry, for what the sample could not see.

| The sample missed | It shows as |
|---|---|
| A peak, or a block or fibre of damage | Outliers that lie together |
| A direction that lives in a few slices | Slices with too many outliers, or more noise |
| A direction that is too faint for it | An eigenvalue of the errors' correlations |
"""

import math
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import as_double, cross_gram, slice_sums
from pasd.linalg.residuals import split_residuals
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tucker.validity import is_scattered, join_counts, neighbour_pairs
from pasd.solvers.tuning import CHANCE, REDUNDANCY, SAME_VARIANCE

_LONGEST_GRAM = 512  # a longer side's would cost more than the rest of the pass


def plain_error(slabs: Slabs, model: Tucker, threshold: float, noisy: bool) -> float | None:
    """Return the RMS of the errors within the threshold, or None if they fail a check."""
    entries, (_, *sides) = math.prod(slabs.shape), slabs.shape
    side = max((side for side in sides if side <= _LONGEST_GRAM), default=min(sides))
    mode = 1 + sides.index(side) if noisy else None
    first, others, pairs, flags, gram = slabs.sum(_sift, model.astype(slabs.dtype), threshold, mode)
    by_slice = np.hstack(first), *others
    count, energy = by_slice[0].sum(1)
    plain = (
        count > REDUNDANCY * model.parameters
        and all(is_scattered(counts, pairs, entries) for counts in flags)
        and all(_are_as_good(counts, entries) for counts, _ in by_slice)
    )
    if plain and noisy:
        plain = all(_are_as_noisy(*sums) for sums in by_slice) and _is_white(gram, count)
    return threshold * math.sqrt(energy / count) if plain else None


def _are_as_good(counts: Array, entries: int) -> bool:
    """Return whether no slice has fewer good entries than chance allows."""
    usual, share = counts.mean(), counts.sum() / entries
    return bool(usual - counts.min() <= CHANCE * (1 + math.sqrt(usual * (1 - share))))


def _are_as_noisy(counts: Array, energies: Array) -> bool:
    """Return whether every slice has the same variance, as far as chance allows."""
    ratios = energies / counts / (energies.sum() / counts.sum())
    return bool(np.all(np.abs(ratios - 1) <= SAME_VARIANCE + CHANCE * np.sqrt(2 / counts)))


def _is_white(gram: Array, count: float) -> bool:
    """Return whether the largest singular value is within 3 of Marchenko and Pastur's edge."""
    norms, side = np.sqrt(np.diag(gram).real), len(gram)
    largest = np.linalg.eigvalsh(gram / norms / norms[:, None])[-1]
    return bool(math.sqrt(largest) <= 1 + (math.sqrt(side) + 3) / math.sqrt(count / side))


def _sift(slab: Slab, model: Tucker, threshold: float, mode: int | None) -> tuple[Any, ...]:
    data = slab["data"]
    errors = model.full_rows(slab.rows, slab.scratch.like(data, "Z0"))
    outliers = slab.scratch.like(data, "flags", bool)
    given, fit, flags = (array.reshape(-1, data.shape[-1]) for array in (data, errors, outliers))
    by_row, by_column = split_residuals(given, fit, threshold, flags)
    first, *others = slice_sums(by_row, by_column, data.shape)

    counts = join_counts(outliers)
    whole = counts[0] + by_row[0].sum() == data.size
    gaps = 0 * counts if whole else join_counts(np.isnan(data))
    gram: Any = 0
    if mode:
        single = errors.astype(np.complex64 if data.dtype.kind == "c" else np.float32, copy=False)
        gram = as_double(cross_gram(single, single, mode))
    return [first], tuple(others), neighbour_pairs(data), (gaps, counts), gram
