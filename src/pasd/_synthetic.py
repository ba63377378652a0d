"""The synthetic problems of the paper."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import multi_product
from pasd.linalg.spectral import orthonormal


class Synthetic(NamedTuple):
    """A test problem: the corrupted `tensor`, and the parts to be recovered from it."""

    tensor: Array
    low_rank: Array
    sparse: Array


def synthetic(
    shape: Sequence[int],
    rank: int | Sequence[int],
    corruption: float = 0.1,
    *,
    noise: float = 0.0,
    random_state: int | np.random.Generator = 0,
) -> Synthetic:
    """A Gaussian core times Haar factors, with U[−1, 1] added to a share of the entries.

    `noise` adds dense Gaussian noise, as a fraction of the low-rank part's standard deviation.
    """
    ranks = [rank] * len(shape) if isinstance(rank, int | np.integer) else list(rank)
    if len(ranks) != len(shape) or not all(1 <= r <= n for r, n in zip(ranks, shape, strict=True)):
        raise ValueError(f"`rank` must be from 1 to each axis's length in {shape}, not {rank}")
    if not 0 <= corruption <= 1:
        raise ValueError(f"`corruption` is a share from 0 to 1, not {corruption}")
    rng = np.random.default_rng(random_state)
    draws = [rng.standard_normal(sides) for sides in zip(shape, ranks, strict=True)]
    # LAPACK's choice of column signs is not Haar, but the core's symmetry makes up for it.
    factors = dict(enumerate(map(orthonormal, draws)))
    low_rank = multi_product(factors, rng.standard_normal(ranks))
    sparse = np.where(rng.random(shape) < corruption, rng.uniform(-1, 1, shape), 0)
    tensor = low_rank + sparse
    if noise:
        tensor += noise * low_rank.std() * rng.standard_normal(shape)
    return Synthetic(tensor, low_rank, sparse)
