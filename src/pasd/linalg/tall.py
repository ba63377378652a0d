"""Matrices of many rows, worked on in place and a block of rows at a time.

The longest factor of a thin tensor is a good part of the tensor's size, so each copy of it counts.
"""

import numpy as np

from pasd._types import Array
from pasd.linalg import spectral
from pasd.linalg.pages import empty_off_heap
from pasd.linalg.products import adjoint, as_double
from pasd.linalg.sharing import even_slices

_CACHED, _TALL = 2**17, 8  # the least entries of a block, and rows for each of its columns


def row_blocks(matrix: Array) -> list[slice]:
    """Return slices of rows that fit the cache, but are each much taller than wide."""
    height, width = matrix.shape
    count = max(min(matrix.size // _CACHED, height // (_TALL * max(width, 1))), 1)
    return even_slices(height, count)


def is_tall(matrix: Array) -> bool:
    """Return whether the matrix has more than one of the `row_blocks`."""
    return len(row_blocks(matrix)) > 1


def scaled(scales: Array, matrix: Array, dtype: np.dtype | None = None) -> Array:
    """Return diag(scales) @ matrix, as a new array."""
    out = empty_off_heap(matrix.shape, dtype or matrix.dtype)
    return np.multiply(scales[:, None], matrix, out=out)


def weighted_gram(matrix: Array, weights: Array) -> Array:
    """Return matrixᴴ @ diag(weights) @ matrix."""
    blocks = row_blocks(matrix)
    return np.asarray(sum(adjoint(matrix[k]) @ (weights[k, None] * matrix[k]) for k in blocks))


def add_product(out: Array, left: Array, right: Array) -> None:
    """Add left @ right to `out`, with no temporary of its size."""
    for rows in row_blocks(out):
        out[rows] += left[rows] @ right


def multiply_in_place(matrix: Array, square: Array) -> Array:
    """Overwrite `matrix` with its product by `square`, and return it."""
    for rows in row_blocks(matrix):
        matrix[rows] = matrix[rows] @ square
    return matrix


def qr(columns: Array) -> tuple[Array, Array]:
    """Return the thin QR factorisation by TSQR (Demmel et al. 2012). May overwrite `columns`.

    Each block of rows is factored, and then the stack of their triangles.
    """
    if not is_tall(columns):
        return spectral.qr(as_double(columns))
    blocks, triangles = row_blocks(columns), []
    for rows in blocks:
        columns[rows], triangle = spectral.qr(as_double(columns[rows]))
        triangles.append(triangle)
    squares, triangle = np.linalg.qr(np.vstack(triangles))
    for rows, square in zip(blocks, np.split(squares, len(blocks)), strict=True):
        multiply_in_place(columns[rows], square)
    return columns, triangle
