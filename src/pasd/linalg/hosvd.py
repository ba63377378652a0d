"""The higher-order SVD of a tensor in memory."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.linalg.products import adjoint, mode_product, unfold
from pasd.linalg.spectral import orthonormal


def unfolding_svd(tensor: Array, mode: int) -> tuple[Array, Array]:
    """Return an unfolding's singular values and left vectors, without forming its Gram matrix."""
    transposed: Any = unfold(tensor, mode).T
    if len(transposed) > transposed.shape[1]:
        transposed = np.linalg.qr(transposed, mode="r")
    vectors, values, _ = np.linalg.svd(transposed.T, full_matrices=False)
    return values, vectors


def truncated_hosvd(tensor: Array, ranks: Mapping[int, int]) -> tuple[Array, list[Array]]:
    """Return the core and the factors of the sequentially truncated HOSVD.

    A mode that is not in `ranks` gets the identity as its factor.
    """
    core, factors = tensor, []
    for mode, size in enumerate(tensor.shape):
        if mode in ranks:
            factor = unfolding_svd(core, mode)[1][:, : ranks[mode]]
            if shortfall := ranks[mode] - factor.shape[1]:  # the other ranks cannot support so many
                factor = orthonormal(np.hstack([factor, np.eye(size, shortfall)]))
            factors.append(factor.astype(tensor.dtype))
            core = mode_product(adjoint(factors[-1]), core, mode)
        else:
            factors.append(np.eye(size, dtype=tensor.dtype))
    return core, factors
