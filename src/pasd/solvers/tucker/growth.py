"""Larger models: the directions in which the weighted residual Ψ is strongest.

Subspace iteration on Ψ's unfoldings finds them mode by mode, which works even where they are faint.
Higher-order orthogonal iteration then makes those of different modes fit together.
"""

from operator import itemgetter
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.products import adjoint, as_double, cross_gram, fibres, gram, mode_product, outer
from pasd.linalg.spectral import orthonormal, spectrum
from pasd.linalg.weighting import weigh_residual
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.blocks import Factor
from pasd.solvers.tucker.em import weigh
from pasd.solvers.tucker.model import BYTES_PER_PARAMETER, Tucker, parameters
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.projection import projected
from pasd.solvers.tucker.pruning import pruned
from pasd.solvers.tucker.regression import joined

_OVERSAMPLING, _ROUNDS = 3, 3


def grown(problem: Problem, model: Tucker, noise: Noise) -> Tucker:
    """The model with the new directions that promise to pay."""
    slabs, ranks, wanted = problem.slabs, model.ranks, _next_ranks(problem, model)
    scales = noise.scales
    white = model.over(scales).ordered() if model.core.size else model
    rng = problem.rng(*ranks.values())
    widths = {n: wanted[n] - rank + _OVERSAMPLING for n, rank in ranks.items()}
    spares = {n: rng.standard_normal((slabs.shape[n], width)) for n, width in widths.items()}

    problem.make_room_for(model.core.size)
    slabs.allocate("pull")
    weight = slabs.sum(_store_pull, model.astype(slabs.dtype), noise, noise.tails.weights())
    weight = max(weight / problem.entries, 1e-30)
    problem.make_room_for(model.core.size)  # the passes that follow need no scratch arrays
    core, bases = _projected_pull(slabs, white, spares)
    slabs.release("pull")
    core = core if problem.is_large(core.size) else as_double(core)

    for n, rank in ranks.items():  # keep the strongest of the spare directions
        turn = np.eye(core.shape[n], dtype=bases[n].dtype)
        turn[rank:, rank:] = spectrum(gram(core, n)[rank:, rank:])[1]
        turn = turn[:, : wanted[n]]
        core, bases[n] = mode_product(adjoint(turn).astype(core.dtype), core, n), bases[n] @ turn
    core /= weight
    core[tuple(map(slice, white.core.shape))] = white.core
    return pruned(Tucker(core, bases).ordered(), weight).times(scales)


def _next_ranks(problem: Problem, model: Tucker) -> dict[int, int]:
    """A third more in each mode, within the caller's bounds and the memory."""
    shape, bounds = model.shape, problem.settings.bounds
    if len(shape) == 2 and bounds:  # one rank serves both modes
        bounds = {1: min(bounds.values())}
    highest = {n: min(bounds.get(n, side), side) for n, side in enumerate(shape)}
    wanted = {n: min(rank + 1 + rank // 3, highest[n]) for n, rank in model.ranks.items()}
    size = parameters(shape, [wanted.get(n, side) for n, side in enumerate(shape)])
    fits = BYTES_PER_PARAMETER * size <= problem.slabs.room
    return wanted if fits or not model.core.size else model.ranks


def _projected_pull(slabs: Slabs, white: Tucker, spares: dict[int, Array]) -> Tucker:
    """Ψ in bases that are the model's factors and the refined spare directions."""
    ranks = white.ranks

    def with_spares(n: int, spare: Array) -> Array:
        own = white.factors[n]
        return np.hstack([own, orthonormal(np.hstack([own, spare]))[:, ranks[n] :]])

    def in_bases() -> Tucker:
        low = {n: basis.astype(slabs.dtype) for n, basis in bases.items()}
        return Tucker(projected(slabs, itemgetter("pull"), low), low)

    bases = {n: with_spares(n, spare) for n, spare in spares.items()}
    for _ in range(_ROUNDS if len(bases) > 1 else 0):  # a slab holds no whole fibre along mode 0
        spares = {n: basis[:, ranks[n] :].astype(slabs.dtype) for n, basis in bases.items() if n}
        bases |= {n: with_spares(n, x) for n, x in slabs.sum(_gram_products, spares).items()}
    for _ in range(_ROUNDS):
        pulls = slabs.sum(_factor_pulls, in_bases(), ranks)
        bases = {n: with_spares(n, joined(pull)) for n, pull in pulls.items()}
    return Tucker(in_bases().core, bases)


def _store_pull(slab: Slab, model: Tucker, noise: Noise, table: Array) -> float:
    """Returns the sum of the whitened weights, which are not kept."""
    data, scales = slab["data"], noise.scales
    weights, doubt = (slab.scratch.like(data, name, data.real.dtype) for name in ("Z1", "doubt"))
    weights[...] = doubt[...] = 0
    pull = model.rows(slab.rows).full(out=slab["pull"])
    total = weigh(slab, noise, table, True, pull, doubt, weights).weight
    weigh_residual(data.ravel(), pull.ravel(), weights.ravel())
    pull *= outer([scales[0][slab.rows], *scales[1:-1]])[..., None]
    pull *= scales[-1]
    return total


def _gram_products(slab: Slab, spares: dict[int, Array]) -> dict[int, Array]:
    """The diagonal of the Gram matrix is left out, as the noise is all there."""
    pull, products = slab["pull"], {}
    for n, spare in spares.items():
        diagonal = np.einsum("aib,aib->i", fibres(pull, n), fibres(pull, n).conj())
        product = cross_gram(pull, mode_product(adjoint(spare), pull, n), n)
        products[n] = as_double(product - diagonal[:, None] * spare)
    return products


def _factor_pulls(slab: Slab, model: Tucker, ranks: dict[int, int]) -> dict[int, Any]:
    pulls = {}
    for n, rank in ranks.items():
        core, factors = Factor(n).on(model, slab.rows)
        spare = Tucker(core.take(range(rank, core.shape[n]), n), factors)
        pull = Factor(n).pull(spare, slab["pull"])
        pulls[n] = pull if n else [pull]
    return pulls
