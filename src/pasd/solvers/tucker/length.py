"""The nats that it takes to state the data, given L and the noise.

The code goes through the entries in order. For each it says whether it is a gross error, given
which of its earlier neighbours were, so that a fibre or a block costs little more than its corners.
A good entry then costs its density. A gross one is stated afresh, or as having the offset of its
damaged neighbours, or as repeating one of them, whichever is shortest.

Scattered errors also touch, by chance. So an error is called tied if it has the offset or the value
of an earlier neighbour, and what follows a tied error has statistics of its own.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import as_double, squared
from pasd.linalg.weighting import LARGEST_ERROR
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.split import with_stuck_runs

_MOST_NEIGHBOURS = 6  # a context and its entry's own flag fill a byte
_BLOCK = 2**15
_ALIKE = 3.0  # deviations
# A repeat is exact, and could save any number of nats. An empty background would then be damage.
_SHARPEST_REPEAT = 4.0
_COMMON = 100  # tied errors, among which one offset is too cheap to count


def data_length(slabs: Slabs, model: Tucker, noise: Noise) -> tuple[float, int]:
    """Also returns how many gross errors have a damaged neighbour, beyond what chance gives."""
    values, flags, ways = slabs.sum(_lengths, model.astype(slabs.dtype), noise)
    alone = flags[0, 1] / max(flags[0].sum(), 1)
    clustered = max(flags[:, 1].sum() - alone * flags.sum(), 0)
    return values + _adaptive_length(flags) + _adaptive_length(ways), int(clustered)


def _adaptive_length(counts: Array) -> float:
    """Of a code that learns the frequencies in each row of counts as it goes."""
    totals = counts.sum(1, keepdims=True)
    entropy = np.sum(counts * np.log(np.maximum(totals, 1) / np.maximum(counts, 1)))
    return float(entropy + (counts.shape[1] - 1) / 2 * np.log1p(totals).sum())


def _lengths(slab: Slab, model: Tucker, noise: Noise) -> tuple[Any, ...]:
    data, tails = slab["data"], noise.tails
    fit, variances, squares = noise.errors(slab, model, on_grid=False)
    seen, damaged = ~np.isnan(data), with_stuck_runs(squares > tails.cut(), data)

    at = np.flatnonzero(damaged)
    links = [_Link.along(n, damaged, at) for n in range(min(data.ndim, _MOST_NEIGHBOURS))]
    values = data.ravel()[at]
    errors = as_double(values) - fit.ravel()[at]
    errors = errors.view(float).clip(-LARGEST_ERROR, LARGEST_ERROR).view(errors.dtype)
    costs, tied, held = _damage_costs(values, errors, variances.ravel()[at], links, noise)

    marks = np.zeros(data.shape, np.uint8)
    marks.ravel()[at] = tied
    cases = damaged.astype(np.uint8)
    for n in range(len(links)):
        before = (slice(None),) * n
        cases[*before, 1:] |= damaged[*before, :-1].view(np.uint8) << n + 1
        cases[*before, 1:] |= marks[*before, :-1] << len(links) + 1

    length, flags = costs.min(0).sum(), np.zeros(4 << len(links), int)
    for block in _flat_blocks(seen, damaged, cases, variances, squares):
        seen, damaged, cases, variances, squares = block
        length += tails.dimension / 2 * np.log(variances[seen]).sum()
        length += tails.noise_cost(squares[seen & ~damaged]).sum()
        flags += np.bincount(cases[seen], minlength=len(flags))

    # The inside of a block is stated in one way, and errors that touch by chance in another.
    count = np.bincount(np.concatenate([link.later for link in links]), minlength=len(at))
    choices = len(costs) * (count + len(links) * held) + costs.argmin(0)
    ways = np.bincount(choices, minlength=len(costs) * (2 * len(links) + 1))
    return length, flags.reshape(-1, 2), ways.reshape(-1, len(costs))[1:]


def _flat_blocks(*arrays: Array) -> Iterator[list[Array]]:
    """Their temporaries stay in cache."""
    for start in range(0, arrays[0].size, _BLOCK):
        yield [array.ravel()[start : start + _BLOCK] for array in arrays]


class _Link(NamedTuple):
    """The pairs of gross errors that are neighbours along a mode, by their places among all."""

    earlier: Array
    later: Array

    @classmethod
    def along(cls, mode: int, damaged: Array, at: Array) -> Self:
        before = (slice(None),) * mode
        first, second = np.zeros((2, *damaged.shape), bool)
        first[*before, :-1] = second[*before, 1:] = damaged[*before, :-1] & damaged[*before, 1:]
        return cls(np.flatnonzero(first.ravel()[at]), np.flatnonzero(second.ravel()[at]))


def _damage_costs(
    values: Array, errors: Array, variances: Array, links: list[_Link], noise: Noise
) -> tuple[Array, Array, Array]:
    """A row for each way to state the gross errors; which are tied; and which follow such."""
    tails, reach = noise.tails, _ALIKE * np.sqrt(variances)
    tied, repeats, held, shared = np.zeros((4, len(errors)), bool)
    for earlier, later in links:
        repeats[later] |= values[earlier] == values[later]
        tied[later] |= np.abs(errors[earlier] - errors[later]) < math.sqrt(2) * reach[later]
    # A neighbour that shows the commonest offset stands for it, whatever the others show.
    common = np.median(errors[tied].real) if tied.sum() > _COMMON else np.nan
    tied |= repeats
    for earlier, later in links:
        held[later] |= tied[earlier]
        shared[later] |= np.abs(errors[earlier] - common) < reach[later]

    total, count = np.zeros_like(errors), np.zeros(len(errors))
    for earlier, later in links:
        telling = tied[earlier] | ~held[later]
        total[later] += telling * errors[earlier]
        count[later] += telling
    expected, spread = total / np.maximum(count, 1), 1 + 1 / np.maximum(count, 1)
    expected[shared], spread[shared] = common, 1
    afresh = tails.damage_cost(squared(errors) / variances)
    offsets = squared(errors - expected) / (variances * spread)
    shifted = tails.noise_cost(offsets) + tails.dimension / 2 * np.log(spread)
    sharper = np.clip(noise.typical / noise.floor, 1, _SHARPEST_REPEAT)
    repeated = tails.noise_cost(np.ones(1)) - tails.dimension * math.log(sharper)
    ways = [afresh, np.where(count, shifted, np.inf), np.where(repeats, repeated, np.inf)]
    return np.array(ways), tied, held
