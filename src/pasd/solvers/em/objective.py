"""The one objective: the minimum description length of the data (Rissanen 1978), in nats.

The code states the model and the noise, and then goes through the entries in order. For each it
says whether it is a gross error, given which of its earlier neighbours were, so that a fibre or a
block costs little more than its corners. A good entry then costs its density. A gross one is stated
afresh, or as having the offset of its damaged neighbours, or as repeating one of them, whichever is
shortest.

Scattered errors also touch, by chance. So an error is called tied if it has the offset or the value
of an earlier neighbour, and what follows a tied error has statistics of its own.
"""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import as_double, lagged_sums, squared
from pasd.linalg.weighting import COARSE_GRID, LARGEST_ERROR
from pasd.solvers.em.model import Model
from pasd.solvers.em.noise import Noise
from pasd.solvers.em.split import gross_errors
from pasd.solvers.tuning import SAME_OFFSET, SHARPEST_REPEAT

_MOST_NEIGHBOURS = 6  # a context and its entry's own flag fill a byte
_CACHED = 2**15  # entries
_COMMON = 100  # tied errors, among which one offset is too cheap to count


class Score(NamedTuple):
    """The nats that state the data, and those that state the model and the noise.

    `clustered` counts the gross errors that have a damaged neighbour, beyond what chance gives.
    `persistent` counts the fibres along mode 0, the longest, that are mostly errors of no one size.
    `correlations` are those of neighbouring good errors, along each mode.
    """

    data: float = math.inf
    model: float = 0.0
    clustered: int = 0
    persistent: int = 0
    correlations: tuple[float, ...] = ()

    @property
    def length(self) -> float:
        return self.data + self.model


def score(slabs: Slabs, model: Model, noise: Noise) -> Score:
    """Return the description length of the data under this fit."""
    sums = slabs.sum(_code, model.astype(slabs.dtype), noise)
    (gross, flags, ways, (seen, damaged, untied)), (good, lagged, nonzeros) = sums
    # Errors far below a deviation, as in the exact parts of the data, show no correlation.
    correlations = lagged[:, 0] / np.maximum(lagged[:, 1], 0.1 * flags.sum())
    data = good + gross + _adaptive_length(flags) + _adaptive_length(ways)
    if not noise.tails.is_fixed:  # a start's errors are the structure that it has yet to fit
        data -= _autoregressive_saving(correlations.max(), nonzeros, noise)

    alone = flags[0, 1] / max(flags[0].sum(), 1)
    clustered = int(max(flags[:, 1].sum() - alone * flags.sum(), 0))
    persistent = int(np.sum((2 * damaged > seen) & (untied > 1 + damaged / 10)))
    return Score(data, model.length + noise.length, clustered, persistent, tuple(correlations))


def _autoregressive_saving(correlation: float, count: float, noise: Noise) -> float:
    """Return the nats saved by coding so many errors as an AR(1) process along one mode.

    Without this, a model could shorten the code by absorbing noise that drifts.
    """
    least = min(noise.floor / noise.typical, 1) ** 2
    innovation = max(1 - max(correlation, 0) ** 2, least, 0.002)
    return max(-noise.tails.dimension * count * math.log(innovation) - math.log1p(count), 0) / 2


def _adaptive_length(counts: Array) -> float:
    """Return the length of a code that learns the frequencies in each row of counts as it goes."""
    totals = counts.sum(1, keepdims=True)
    entropy = np.sum(counts * np.log(np.maximum(totals, 1) / np.maximum(counts, 1)))
    return float(entropy + (counts.shape[1] - 1) / 2 * np.log1p(totals).sum())


def _code(slab: Slab, model: Model, noise: Noise) -> tuple[Any, Any]:
    data = slab["data"]
    fit = model.full_rows(slab.rows, slab.scratch.like(data, "Z0"))
    variances, squares = noise.standardised(slab, fit, on_grid=False)
    seen, damaged = ~np.isnan(data), gross_errors(data, squares, noise.tails.cut())
    gross = _code_gross_errors(data, fit, variances, seen, damaged, noise)
    return gross, _code_good_entries(data, fit, variances, squares, seen, damaged, noise)


def _code_gross_errors(
    data: Array, fit: Array, variances: Array, seen: Array, damaged: Array, noise: Noise
) -> tuple[float, Array, Array, Array]:
    """Return the nats of their values; the flags, and the ways to state them, counted by context;
    and for each fibre along mode 0 the counts of its entries, its errors and its untied ones."""
    at = np.flatnonzero(damaged)
    links = [_Links.of(damaged, at, n) for n in range(min(data.ndim, _MOST_NEIGHBOURS))]
    values = data.ravel()[at]
    errors = as_double(values) - fit.ravel()[at]
    errors = errors.view(float).clip(-LARGEST_ERROR, LARGEST_ERROR).view(errors.dtype)
    costs, tied, after_tied = _gross_costs(values, errors, variances.ravel()[at], links, noise)

    blocks = _flat_blocks(_contexts(damaged, at[tied], len(links)), seen)
    flags = np.sum([np.bincount(own[kept], minlength=4 << len(links)) for own, kept in blocks], 0)
    # The inside of a block is stated in one way, and errors that touch by chance in another.
    neighbours = np.bincount(np.concatenate([link.later for link in links]), minlength=len(at))
    choices = len(costs) * (neighbours + len(links) * after_tied) + costs.argmin(0)
    ways = np.bincount(choices, minlength=len(costs) * (2 * len(links) + 1))
    untied = np.bincount(at[~tied] % data[0].size, minlength=data[0].size)
    by_fibre = np.array([seen.sum(0).ravel(), damaged.sum(0).ravel(), untied], np.int32)
    return costs.min(0).sum(), flags.reshape(-1, 2), ways.reshape(-1, len(costs))[1:], by_fibre


def _code_good_entries(
    data: Array,
    fit: Array,
    variances: Array,
    squares: Array,
    seen: Array,
    damaged: Array,
    noise: Noise,
) -> tuple[float, Array, int]:
    """Return their nats, with every entry's log deviation; their errors' `lagged_sums` along each
    mode; and how many are not zero. Overwrites `fit` and `variances`."""
    coarse, size = (COARSE_GRID * noise.quantum) ** 2, noise.largest_size
    length, nonzeros = 0.0, 0
    for block in _flat_blocks(data, fit, variances, squares, seen, seen & ~damaged):
        values, errors, variances, squares, seen, good = block
        np.subtract(values, errors, out=errors, where=good)
        errors *= good / np.maximum(np.sqrt(variances), np.abs(errors) / 3)  # Winsorised
        # An exact zero has a probability and not a density, so a small variance earns it nothing.
        own = variances[zeros := values == 0]
        variances[zeros] = (np.minimum(own, coarse) if coarse else 1) * np.maximum(own / size, 1)
        length += noise.tails.dimension / 2 * np.log(variances[seen]).sum()
        length += noise.tails.noise_cost(squares[good]).sum()
        nonzeros += int(np.count_nonzero(good & ~zeros))
    return length, np.array([lagged_sums(fit, mode) for mode in range(data.ndim)]), nonzeros


def _contexts(damaged: Array, tied_at: Array, modes: int) -> Array:
    """Return a byte for each entry: its flag, its earlier neighbours', and whether one is tied."""
    tied, contexts = np.zeros(damaged.shape, np.uint8), damaged.astype(np.uint8)
    tied.ravel()[tied_at] = 1
    for n in range(modes):
        before = (slice(None),) * n
        contexts[*before, 1:] |= damaged[*before, :-1].view(np.uint8) << n + 1
        contexts[*before, 1:] |= tied[*before, :-1] << modes + 1
    return contexts


def _flat_blocks(*arrays: Array) -> Iterator[list[Array]]:
    """Yield views of the arrays that are small enough for their temporaries to stay in cache."""
    for start in range(0, arrays[0].size, _CACHED):
        yield [array.ravel()[start : start + _CACHED] for array in arrays]


class _Links(NamedTuple):
    """The pairs of gross errors that are neighbours along a mode, by their places among all."""

    earlier: Array
    later: Array

    @classmethod
    def of(cls, damaged: Array, at: Array, mode: int) -> Self:
        before = (slice(None),) * mode
        first, second = np.zeros((2, *damaged.shape), bool)
        first[*before, :-1] = second[*before, 1:] = damaged[*before, :-1] & damaged[*before, 1:]
        return cls(np.flatnonzero(first.ravel()[at]), np.flatnonzero(second.ravel()[at]))


def _gross_costs(
    values: Array, errors: Array, variances: Array, links: list[_Links], noise: Noise
) -> tuple[Array, Array, Array]:
    """Return a row of costs for each way to state the errors; which are tied; which follow such."""
    tails, reach = noise.tails, SAME_OFFSET * np.sqrt(variances)
    tied, repeats, after_tied, shared = np.zeros((4, len(errors)), bool)
    for earlier, later in links:
        repeats[later] |= values[earlier] == values[later]
        tied[later] |= np.abs(errors[earlier] - errors[later]) < math.sqrt(2) * reach[later]
    # A neighbour that shows the commonest offset stands for it, whatever the others show.
    common = np.median(errors[tied].real) if tied.sum() > _COMMON else np.nan
    tied |= repeats
    for earlier, later in links:
        after_tied[later] |= tied[earlier]
        shared[later] |= np.abs(errors[earlier] - common) < reach[later]

    total, count = np.zeros_like(errors), np.zeros(len(errors))
    for earlier, later in links:
        used = tied[earlier] | ~after_tied[later]
        total[later] += used * errors[earlier]
        count[later] += used
    expected, spread = total / np.maximum(count, 1), 1 + 1 / np.maximum(count, 1)
    expected[shared], spread[shared] = common, 1
    afresh = tails.gross_cost(squared(errors) / variances)
    offsets = squared(errors - expected) / (variances * spread)
    shifted = tails.noise_cost(offsets) + tails.dimension / 2 * np.log(spread)
    sharper = np.clip(noise.typical / noise.floor, 1, SHARPEST_REPEAT)
    repeated = tails.noise_cost(np.ones(1)) - tails.dimension * math.log(sharper)
    ways = [afresh, np.where(count, shifted, np.inf), np.where(repeats, repeated, np.inf)]
    return np.array(ways), tied, after_tied
