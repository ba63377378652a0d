"""The nats that it takes to state the data, given L and the noise.

The code goes through the entries in order. For each it says whether it is a gross error, given
which of its earlier neighbours were, so that a fibre or a block costs little more than its corners.
A good entry then costs its density. A gross one is stated afresh, or as having the offset of its
damaged neighbours, or as repeating one of them, whichever is shortest.
"""

import math
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import squared, widened
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.split import with_stuck_runs

_MOST_NEIGHBOURS = 7  # a context and its entry's own flag fill a byte
# A repeat is exact, and could save any number of nats. An empty background would then be damage.
_SHARPEST_REPEAT = 4.0
_COMMON = 100  # linked errors, among which one offset is too cheap to count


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
    values = tails.dimension / 2 * np.log(variances[seen]).sum()
    values += tails.noise_cost(squares[seen & ~damaged]).sum()

    modes = range(min(data.ndim, _MOST_NEIGHBOURS))
    contexts = np.zeros(data.shape, np.uint8)
    for n in modes:
        before = (slice(None),) * n
        contexts[*before, 1:] |= damaged[*before, :-1].view(np.uint8) << n
    flags = np.bincount((2 * contexts + damaged)[seen], minlength=2 << len(modes)).reshape(-1, 2)

    at = np.flatnonzero(damaged)
    linked = [contexts.ravel()[at] >> n & 1 > 0 for n in modes]
    costs = _damage_costs(data, fit, variances.ravel()[at], at, linked, noise)
    # The inside of a block is stated in one way, and errors that touch by chance in another.
    choices = len(costs) * np.sum(linked, 0) + costs.argmin(0)
    ways = np.bincount(choices, minlength=len(costs) * (len(modes) + 1)).reshape(-1, len(costs))
    return values + costs.min(0).sum(), flags, ways[1:]


def _damage_costs(
    data: Array, fit: Array, variances: Array, at: Array, linked: list[Array], noise: Noise
) -> Array:
    """A row for each way to state the gross errors `at` these flat positions.

    `linked[n]` says which of them follow another along mode n.
    """
    values, tails = data.ravel(), noise.tails

    def errors(positions: Array) -> Array:
        return np.asarray(widened(values[positions]) - fit.ravel()[positions])

    own, count = errors(at), np.sum(linked, 0)
    # A neighbour that shows the commonest offset stands for it, whatever the others show.
    common = np.median(own[count > 0].real) if np.sum(count > 0) > _COMMON else np.nan
    total, (repeats, shared) = np.zeros_like(own), np.zeros((2, len(at)), bool)
    for n, chosen in enumerate(linked):
        neighbours = at[chosen] - math.prod(data.shape[n + 1 :])
        total[chosen] += (theirs := errors(neighbours))
        shared[chosen] |= np.abs(theirs - common) < 3 * np.sqrt(variances[chosen])
        repeats[chosen] |= values[neighbours] == values[at[chosen]]
    expected, spread = total / np.maximum(count, 1), 1 + 1 / np.maximum(count, 1)
    expected[shared], spread[shared] = common, 1
    with np.errstate(over="ignore"):
        afresh = tails.damage_cost(np.minimum(squared(own) / variances, 1e300))
        offsets = squared(own - expected) / (variances * spread)
        shifted = tails.noise_cost(offsets) + tails.dimension / 2 * np.log(spread)
    sharper = np.clip(noise.typical / noise.floor, 1, _SHARPEST_REPEAT)
    repeated = tails.noise_cost(np.ones(1)) - tails.dimension * math.log(sharper)
    return np.array([afresh, np.where(count, shifted, np.inf), np.where(repeats, repeated, np.inf)])
