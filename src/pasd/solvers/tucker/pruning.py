"""Smaller models: without what does not pay for itself, or without what may not be structure.

Each function takes the higher-order SVD of the whitened L.
"""

import math
from collections.abc import Iterator

import numpy as np

from pasd._types import Array
from pasd.linalg.products import (
    adjoint,
    as_double,
    broadcast_along,
    fibres,
    gram,
    multi_product,
    squared,
)
from pasd.linalg.spectral import orthonormal
from pasd.solvers.tucker.tensor import Tucker
from pasd.solvers.tucker.validity import most_localised
from pasd.solvers.tuning import HIGHEST_RIVAL, SEPARATE_TERM, SMALL_COMPONENT, STEEP_FALL


def pruned(white: Tucker, weight: float) -> Tucker:
    """Return the leading part that has the shortest code, if every entry has this weight."""
    return white.truncated(_best_ranks(white, _energy(white, weight)))


def factors_cost(white: Tucker, weight: float) -> float:
    """Return the half nats that `pruned` charges for the factors."""
    return float(sum(costs.sum() for costs in _column_costs(white, _energy(white, weight))))


def without_drift(white: Tucker) -> list[Tucker]:
    """Return the part that would pay if the noise were a random walk along some mode.

    Differences along that mode whiten such noise. The list is empty unless a quarter of L goes, and
    the core that stays is small: a smooth signal, such as a scan, also has small differences.
    """
    smallest = white
    for n in range(white.core.ndim):
        if n in white.factors:
            gains = squared(np.diff(white.factors[n], axis=0)).sum(0) / 2
            energy = _energy(white, broadcast_along(gains, n, white.core.ndim))
        else:
            energy = _energy(white._replace(core=np.diff(white.core, axis=n)), 1 / 2)
        part = white.truncated(_best_ranks(white, energy))
        smallest = min(smallest, part, key=lambda tensor: tensor.parameters)
    is_small = math.prod(smallest.ranks.values()) < HIGHEST_RIVAL**3
    return [smallest] if is_small and smallest.parameters <= 0.75 * white.parameters else []


def without_a_block(white: Tucker, scales: list[Array]) -> list[Tucker]:
    """Return the model without a small term u₁ ∘ u₂ ∘ ⋯ that the rest does not share, if any.

    The singular vectors mix such a term with others of its strength. But in each mode some w_n is
    orthogonal to the rest, and so cuts a slice of rank one from the core. The u_n start from the
    most localised directions, and each of the two kinds is found from the other in turn.
    """
    core, modes = white.core, sorted(white.factors)
    if white.free or len(modes) < 3 or min(core.shape) < 2:
        return []

    def contracted(vectors: list[Array], mode: int) -> Array:
        rows = {n: vectors[n].conj()[None].astype(core.dtype) for n in modes if n != mode}
        return as_double(multi_product(rows, core).ravel())

    energies = [squared(fibres(core, n)).sum((0, 2), float) + 1e-300 for n in modes]
    u = [most_localised(white.factors[n])[1] for n in modes]
    for _ in range(5):
        w = [contracted(u, n) / energies[n] for n in modes]
        shares = [squared(w[n]) @ energies[n] for n in modes]
        u = [orthonormal(contracted(w, n)[:, None])[:, 0] for n in modes]
    covered = math.prod(_participation(white.factors[n] @ u[n], scales[n]) for n in modes)
    if min(shares) < SEPARATE_TERM or covered > SMALL_COMPONENT:
        return []
    rest = {n: np.linalg.qr(w[n][:, None], "complete")[0][:, 1:] for n in modes}
    along_u = {n: np.outer(u[n], w[n].conj()) / np.vdot(w[n], u[n]) for n in modes}
    maps = {n: adjoint(rest[n]) @ (np.eye(len(u[n])) - along_u[n]) for n in modes}
    return [Tucker(multi_product(maps, core), {n: white.factors[n] @ rest[n] for n in modes})]


def without_faint_directions(white: Tucker) -> list[Tucker]:
    """Return the model cut at the last steep fall of each mode's singular values, if any."""
    ranks = {}
    for n in white.factors:
        values = np.sqrt(np.diag(gram(white.core, n)).real)
        if (falls := np.flatnonzero(values[:-1] > STEEP_FALL * values[1:])).size:
            ranks[n] = int(falls[-1]) + 1
    return [white.truncated(ranks)] if ranks else []


def _best_ranks(white: Tucker, energy: Array) -> dict[int, int]:
    """Return the ranks at which the cost of the parameters is least, less the energy they explain.

    Running sums give that balance for every choice of the ranks at once.
    """
    balance = _cost(energy, white.core.size // energy.size)
    balance -= energy
    for axis in range(energy.ndim):
        balance.cumsum(axis, out=balance)
    for axis, costs in enumerate(_column_costs(white, energy)):
        balance += broadcast_along(costs.cumsum(), axis, energy.ndim)
    last = np.unravel_index(balance.argmin(), balance.shape)
    return {n: int(k) + 1 for n, k in zip(white.ranks, last, strict=True)}


def _energy(white: Tucker, weight: Array | float) -> Array:
    """Return the weighted sum of squares that goes with each choice of a column of every factor."""
    energy = squared(white.core)
    energy *= weight
    return energy.sum(tuple(white.free)) if white.free else energy


def _column_costs(white: Tucker, energy: Array) -> Iterator[Array]:
    """Yield the half nats for each column of each factor, which is orthogonal to those before."""
    for axis, (n, rank) in enumerate(white.ranks.items()):
        strengths, length = fibres(energy, axis).sum((0, 2), float), white.shape[n]
        yield _cost(strengths, length) * (1 - np.arange(1, rank + 1) / length)


def _cost(energy: Array, count: int) -> Array:
    """Return k · (log(1 + E/k) + 1), the half nats that state k numbers of total energy E."""
    cost: Array = energy / count
    np.log1p(cost, out=cost)
    cost += 1
    cost *= count
    return cost


def _participation(white: Array, scales: Array) -> float:
    """Return the participation ratio, the share of the values that hold the energy, over 1/3.

    That is 1 for Gaussian values. Uneven noise alone makes it small, and so do uneven units, so it
    is the larger with and without the scales.
    """
    energies = (squared(v / max(np.abs(v).max(), 1e-300)) for v in (white, white * scales))
    return float(max(3 * e.sum() ** 2 / max(np.sum(e**2), 1) / e.size for e in energies))
