"""The products of `products.py` for matrices with a short side, by the kernels of `tiles.py`.

Those need the 32 registers and the masks of AVX-512. Other processors, complex numbers, wide
factors and small arrays go to BLAS. With these kernels, PASD at rank 10 takes half the time.
"""

import numpy as np

from pasd._types import Array
from pasd.linalg import products, tiles, tiling
from pasd.linalg.products import fibres

_THIN = 24  # from here on BLAS repays its copies
_LARGE = 2**16  # entries; fewer do not repay compiling or loading a kernel


def mode_product(matrix: Array, tensor: Array, mode: int, out: Array | None = None) -> Array:
    """Return fold(matrix @ unfold(tensor)), in the contiguous array `out` if one is given."""
    source = fibres(tensor, mode)
    (before, depth, after), rows = source.shape, len(matrix)
    if not _suits_kernels(matrix, tensor, rows, depth, before, after):
        return products.mode_product(matrix, tensor, mode, out)
    if out is None:
        out = products.empty_product(matrix, tensor, mode)
    tiling.multiply_fibres(matrix, source, out)
    return out


def cross_gram(left: Array, right: Array, mode: int) -> Array:
    """Return unfold(left) @ unfold(right)ᴴ."""
    (before, rows, after), others = fibres(left, mode).shape, right.shape[mode]
    if not _suits_kernels(left, right, rows, others, before, after):
        return products.cross_gram(left, right, mode)
    return _cross_gram(left, right, mode, left.dtype)


def gram(tensor: Array, mode: int) -> Array:
    """Return unfold(tensor) @ unfold(tensor)ᴴ, in double precision as it squares the condition."""
    before, rows, after = fibres(tensor, mode).shape
    if after == 1 or not _suits_kernels(tensor, tensor, rows, rows, 8 * before, after):
        return products.gram(tensor, mode)
    return _cross_gram(tensor, tensor, mode, np.dtype(np.float64))


def _cross_gram(left: Array, right: Array, mode: int, dtype: np.dtype) -> Array:
    (before, rows, after), others = fibres(left, mode).shape, right.shape[mode]
    if after == 1:
        out = np.empty((others, rows), dtype)
        tiling.multiply(right, (0, 1, others), left, out, (1, others, before, rows))
        return out.T
    out, sides = np.zeros((rows, others), dtype), (before, rows, others, after)
    tiles.add_inner_products(left.ravel(), right.ravel(), out.ravel(), sides, tiling.SQUARE)
    return out


def _suits_kernels(a: Array, b: Array, rows: int, others: int, before: int, after: int) -> bool:
    return (
        a.dtype == b.dtype
        and a.dtype.kind == "f"
        and 0 < min(rows, others) <= _THIN
        and before * max(rows, others) * after >= _LARGE
        and not 1 < after < _THIN  # rows that short would leave most lanes idle
        and tiling.has_avx512()
    )
