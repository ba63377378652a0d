"""Smaller models: without what does not pay for itself, or without what may not be structure."""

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
    outer,
    squared,
)
from pasd.linalg.spectral import orthonormal, spectrum
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.validity import most_localised

_SMALL = 0.35  # of the entries that a component with Gaussian factors covers
_APART, _ALTERNATIONS = 0.9, 5  # the share of a slice of the core that one term must explain
_STEEP = 10.0  # from one singular value to the next


def pruned(white: Tucker, weight: float) -> Tucker:
    """The leading part of an ordered, whitened model that has the shortest code.

    In half nats, k numbers of total energy E cost k · (log(1 + E/k) + 1) to state, and save E.
    Running sums give the balance for every choice of the ranks at once.
    """
    energy = _energy(white, weight)
    balance = _price(energy, white.core.size // energy.size)
    balance -= energy
    for axis in range(energy.ndim):
        balance.cumsum(axis, out=balance)
    for axis, prices in enumerate(_column_prices(white, energy)):
        balance += broadcast_along(prices.cumsum(), axis, energy.ndim)
    last = np.unravel_index(balance.argmin(), balance.shape)
    return white.truncated({n: int(k) + 1 for n, k in zip(white.ranks, last, strict=True)})


def factors_length(white: Tucker, weight: float) -> float:
    """The half nats that `pruned` charges for the factors."""
    return float(sum(prices.sum() for prices in _column_prices(white, _energy(white, weight))))


def without_a_small_component(white: Tucker, scales: list[Array]) -> list[Tucker]:
    """For each component of an ordered model that covers few entries, the model without it."""
    ranks = white.ranks
    mode = max(ranks, key=ranks.__getitem__)
    models = []
    for column in range(ranks[mode] if ranks[mode] > 1 else 0):
        # Turn each factor so that its first column is the one that goes with this direction.
        part = white.core.take([column], mode)
        turns = {n: spectrum(gram(part, n))[1] for n in ranks}
        turns[mode] = np.roll(np.eye(ranks[mode]), -column, 1)
        covered = math.prod(_covered(white.factors[n] @ turns[n][:, 0], scales[n]) for n in ranks)
        if white.free:
            units = outer([np.ones(1) if n in ranks else own for n, own in enumerate(scales)])
            covered *= _covered(part, units)
        if covered < _SMALL:
            rest = {n: turn[:, min(ranks[n] - 1, 1) :] for n, turn in turns.items()}
            core = multi_product({n: adjoint(turn) for n, turn in rest.items()}, white.core)
            models.append(Tucker(core, {n: white.factors[n] @ rest[n] for n in ranks}))
    return models


def without_a_block(white: Tucker, scales: list[Array]) -> list[Tucker]:
    """An ordered model without a small term u₁ ∘ u₂ ∘ ⋯ that the rest does not share, if any.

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
    for _ in range(_ALTERNATIONS):
        w = [contracted(u, n) / energies[n] for n in modes]
        shares = [squared(w[n]) @ energies[n] for n in modes]
        u = [orthonormal(contracted(w, n)[:, None])[:, 0] for n in modes]
    covered = math.prod(_covered(white.factors[n] @ u[n], scales[n]) for n in modes)
    if min(shares) < _APART or covered > _SMALL:
        return []
    rest = {n: np.linalg.qr(w[n][:, None], "complete")[0][:, 1:] for n in modes}
    along_u = {n: np.outer(u[n], w[n].conj()) / np.vdot(w[n], u[n]) for n in modes}
    turns = {n: adjoint(rest[n]) @ (np.eye(len(u[n])) - along_u[n]) for n in modes}
    return [Tucker(multi_product(turns, core), {n: white.factors[n] @ rest[n] for n in modes})]


def without_faint_directions(white: Tucker) -> list[Tucker]:
    """An ordered model cut at the last steep fall of each mode's singular values, if any."""
    ranks = {}
    for n in white.factors:
        values = np.sqrt(np.diag(gram(white.core, n)).real)
        if (falls := np.flatnonzero(values[:-1] > _STEEP * values[1:])).size:
            ranks[n] = int(falls[-1]) + 1
    return [white.truncated(ranks)] if ranks else []


def _energy(white: Tucker, weight: float) -> Array:
    """For each choice of a column of every factor."""
    energy = squared(white.core)
    energy *= weight
    return energy.sum(tuple(white.free)) if white.free else energy


def _column_prices(white: Tucker, energy: Array) -> Iterator[Array]:
    for axis, (n, rank) in enumerate(white.ranks.items()):
        strengths, length = fibres(energy, axis).sum((0, 2), float), white.shape[n]
        yield _price(strengths, length) * (1 - np.arange(1, rank + 1) / length)


def _price(energy: Array, count: int) -> Array:
    price: Array = energy / count
    np.log1p(price, out=price)
    price += 1
    price *= count
    return price


def _covered(white: Array, scales: Array) -> float:
    """The share of the values that hold the energy, over that share for Gaussian ones.

    Uneven noise, or uneven units, alone make it small, so it is the larger with and without them.
    """
    energies = (squared(v / max(np.abs(v).max(), 1e-300)) for v in (white, white * scales))
    return float(max(3 * e.sum() ** 2 / max(np.sum(e**2), 1) / e.size for e in energies))
