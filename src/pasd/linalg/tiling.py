"""Calls of the kernels of `tiles.py` on whole arrays, and whether this processor suits them."""

from functools import cache

import numba
from numba.core.codegen import get_host_cpu_features
from threadpoolctl import threadpool_info

from pasd._types import Array
from pasd.linalg import tiles

SQUARE, _TALL, _COLUMN = ((0,) * 4,) * 4, ((0,) * 2,) * 6, ((0,),) * 8
_HALF_WIDTH = {"Haswell", "Zen"}  # OpenBLAS's kernels for AVX2


def multiply_fibres(matrix: Array, source: Array, out: Array) -> None:
    """Set out[s] = matrix @ source[s] for each s. `out` must be contiguous."""
    (before, depth, after), rows = source.shape, len(matrix)
    if after == 1:
        multiply(source, (0, depth, 1), matrix.T, out, (1, before, depth, rows))
    else:
        multiply(matrix, (0, depth, 1), source, out, (before, rows, depth, after))


def multiply(
    a: Array, strides: tiles.Strides, b: Array, out: Array, sides: tuple[int, ...]
) -> None:
    """Call `tiles.multiply` with a tile that suits the width of `out`. `strides` are A's."""
    _, rows, depth, columns = sides
    vectors = -(-columns * out.itemsize // tiles.VECTOR_BYTES)
    tile = _COLUMN if vectors == 1 else _TALL if vectors == 2 else SQUARE
    of_b, of_out = (depth * columns, columns, 1), (rows * columns, columns, 1)
    tiles.multiply(a.ravel(), strides, b.ravel(), of_b, out.ravel(), of_out, sides, tile)


@cache
def has_avx512() -> bool:
    chosen = getattr(numba.config, "CPU_FEATURES", None)
    return "+avx512f" in (get_host_cpu_features() if chosen is None else chosen)


@cache
def outruns_blas() -> bool:
    """Return whether OpenBLAS runs AVX2 kernels on an AVX-512 processor, as on a new model."""
    kinds = {library.get("architecture") for library in threadpool_info()}
    return has_avx512() and bool(kinds & _HALF_WIDTH)
