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
from pasd.linalg.products import as_double, cross_gram
from pasd.linalg.sifting import sift
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.validity import DEVIATIONS, flag_counts, is_scattered, pairs_in

EVEN = 0.1  # a variance within this much of the usual, in its logarithm, is taken for the same
_LONGEST_GRAM = 512


def plain_errors(slabs: Slabs, model: Tucker, threshold: float, noisy: bool) -> float | None:
    """The root mean square of the errors within the threshold, or None if they show more."""
    entries, (_, *sides) = math.prod(slabs.shape), slabs.shape
    side = max((side for side in sides if side <= _LONGEST_GRAM), default=min(sides))
    mode = 1 + sides.index(side) if noisy else None
    first, others, pairs, flags, gram = slabs.sum(_sift, model.astype(slabs.dtype), threshold, mode)
    by_slice = np.hstack(first), *others
    count, energy = by_slice[0].sum(1)
    plain = (
        count > 3 * model.parameters
        and all(is_scattered(counts, pairs, entries) for counts in flags)
        and all(_are_as_good(counts, entries) for counts, _ in by_slice)
    )
    if plain and noisy:
        plain = all(_are_as_noisy(*sums) for sums in by_slice) and _is_white(gram, count)
    return threshold * math.sqrt(energy / count) if plain else None


def _are_as_good(counts: Array, entries: int) -> bool:
    """Whether no slice has fewer good entries than chance allows."""
    usual, share = counts.mean(), counts.sum() / entries
    return bool(usual - counts.min() <= DEVIATIONS * (1 + math.sqrt(usual * (1 - share))))


def _are_as_noisy(counts: Array, energies: Array) -> bool:
    ratios = energies / counts / (energies.sum() / counts.sum())
    return bool(np.all(np.abs(ratios - 1) <= EVEN + DEVIATIONS * np.sqrt(2 / counts)))


def _is_white(gram: Array, count: float) -> bool:
    """Whether the largest eigenvalue is within three deviations of Marchenko and Pastur's edge."""
    norms, side = np.sqrt(np.diag(gram).real), len(gram)
    largest = np.linalg.eigvalsh(gram / norms / norms[:, None])[-1]
    return bool(math.sqrt(largest) <= 1 + (math.sqrt(side) + 3) / math.sqrt(count / side))


def _sift(slab: Slab, model: Tucker, threshold: float, mode: int | None) -> tuple[Any, ...]:
    data = slab["data"]
    errors = model.rows(slab.rows).full(out=slab.scratch.like(data, "Z0"))
    outliers = slab.scratch.like(data, "flags", bool)
    given, fit, flags = (array.reshape(-1, data.shape[-1]) for array in (data, errors, outliers))
    by_row, by_column = sift(given, fit, threshold, flags)
    by_row, axes = by_row.reshape(2, *data.shape[:-1]), set(range(1, data.ndim))
    first, *middle = (by_row.sum(tuple(axes - {axis})) for axis in sorted(axes))

    counts = flag_counts(outliers)
    whole = counts[0] + by_row[0].sum() == data.size
    gaps = 0 * counts if whole else flag_counts(np.isnan(data))
    gram: Any = 0
    if mode:
        single = errors.astype(np.complex64 if data.dtype.kind == "c" else np.float32, copy=False)
        gram = as_double(cross_gram(single, single, mode))
    return [first], (*middle, by_column), pairs_in(data), (gaps, counts), gram
