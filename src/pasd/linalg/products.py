"""Products along one mode of a C-ordered array, as BLAS calls on views of it."""

import math
import operator
from collections.abc import Callable, Mapping, Sequence
from functools import partial, reduce
from typing import TypeVar

import numpy as np

from pasd._types import Array
from pasd.linalg.pages import transient
from pasd.linalg.sharing import in_parts

Result = TypeVar("Result")

_MANY, _FEW = 1000, 32
_LARGE = 2**24  # multiplications; fewer do not repay compiling or loading a kernel
_SHORT = 4  # rows as short as a pixel's colours are slow in BLAS, and in a copy
_CACHED, _DEEP = 2**17, 256  # entries of a block, and columns that repay adding its product


def adjoint(matrix: Array) -> Array:
    """The conjugate transpose; a view when the matrix is real."""
    return matrix.conj().swapaxes(-1, -2)


def as_double(array: Array) -> Array:
    """The array in double precision; itself if it already is."""
    return array.astype(np.result_type(array, np.float64), copy=False)


def squared(array: Array) -> Array:
    """The squared moduli."""
    squares: Array = array.real**2 + array.imag**2 if array.dtype.kind == "c" else array * array
    return squares


def broadcast_along(values: Array, mode: int, order: int) -> Array:
    """A vector, shaped to broadcast along one mode of a tensor."""
    return values.reshape([-1 if n == mode else 1 for n in range(order)])


def outer(vectors: Sequence[Array]) -> Array:
    """Return the outer product."""
    product: Array = reduce(np.multiply.outer, vectors)
    return product


def is_wide(factor: Array) -> bool:
    """Whether a tensor is not much larger before the product with this factor's adjoint."""
    return bool(factor.shape[1] > len(factor) // 4)


def fibres(tensor: Array, mode: int) -> Array:
    """View the tensor as (axes before the mode, the mode, axes after it)."""
    shape = tensor.shape
    return tensor.reshape(math.prod(shape[:mode]), shape[mode], math.prod(shape[mode + 1 :]))


def slice_sums(by_row: Array, by_column: Array, shape: Sequence[int]) -> list[Array]:
    """Return sums by slice of each mode, from those of the matrix whose columns are the last mode.

    The first axis of each array counts the kinds of sum.
    """
    by_row, axes = by_row.reshape(len(by_row), *shape[:-1]), set(range(1, len(shape)))
    return [*(by_row.sum(tuple(axes - {axis})) for axis in sorted(axes)), by_column]


def lagged_sums(tensor: Array, mode: int) -> tuple[float, float]:
    """Return the sums of the products of neighbours along a mode, and of the later ones' squares.

    Summing over the flat array, and taking off the pairs that span two fibres, needs no copy.
    """
    view, flat = fibres(tensor, mode), tensor.ravel()
    lag = view.shape[2]

    def dot(a: Array, b: Array) -> float:
        return complex(np.vdot(a, b)).real

    products = dot(flat[:-lag], flat[lag:]) - dot(view[:-1, -1], view[1:, 0])
    return products, dot(flat, flat) - dot(view[:, 0], view[:, 0])


def unfold(tensor: Array, mode: int) -> Array:
    """The unfolding as a matrix. This copies, so it is for small tensors and one-off use."""
    view = fibres(tensor, mode)
    return view.swapaxes(0, 1).reshape(view.shape[1], view.shape[0] * view.shape[2])


def mode_product(matrix: Array, tensor: Array, mode: int, out: Array | None = None) -> Array:
    """fold(matrix @ unfold(tensor)), into the contiguous array `out` if one is given."""
    if out is None:
        out = for_product(matrix, tensor, mode)
    views = fibres(tensor, mode), fibres(out, mode)
    _by_fibres(partial(_multiply, matrix), *views)
    return out


def _multiply(matrix: Array, source: Array, product: Array) -> None:
    if _is_large_and_plain(matrix, source, product):
        from pasd.linalg import tiling

        if tiling.outruns_blas():
            tiling.multiply_fibres(matrix, source, product)
            return
    if source.shape[2] == 1:
        np.matmul(source[:, :, 0], matrix.T, out=product[:, :, 0])
    elif len(source) > _MANY and max(source[0].size, product[0].size) <= _FEW:
        # One product of whole rows, in place of many that are too small for BLAS.
        spread = np.kron(matrix, np.eye(source.shape[2], dtype=matrix.dtype))
        product[...] = (source.reshape(len(source), -1) @ spread.T).reshape(product.shape)
    elif source.shape[2] <= _SHORT and min(len(source), *matrix.shape) > _FEW:
        for k in range(source.shape[2]):
            product[:, :, k] = np.ascontiguousarray(source[:, :, k]) @ matrix.T
    else:
        np.matmul(matrix, source, out=product)


def _is_large_and_plain(matrix: Array, source: Array, product: Array) -> bool:
    return (
        source.size * len(matrix) >= _LARGE
        and max(matrix.shape) <= _DEEP
        and not 1 < source.shape[2] < _FEW
        and matrix.dtype == source.dtype == product.dtype == np.float32
        and source.flags.c_contiguous
        and product.flags.c_contiguous
    )


def _by_fibres(function: Callable[[Array, Array], Result], a: Array, b: Array) -> list[Result]:
    """The function of two views by `fibres`, a share of the fibres for each thread."""
    before = (slice(None),) * (0 if len(a) > 1 else 2)
    return in_parts(
        lambda part: function(a[*before, part], b[*before, part]),
        a.shape[len(before)],
        a.size * b.shape[1],
    )


def multi_product(
    matrices: Mapping[int, Array], tensor: Array, empty: Callable[..., Array] = transient
) -> Array:
    """One mode product per entry of `matrices`, those that shrink the tensor most first."""
    for mode in sorted(matrices, key=lambda n: len(matrices[n]) / max(tensor.shape[n], 1)):
        out = for_product(matrices[mode], tensor, mode, empty)
        tensor = mode_product(matrices[mode], tensor, mode, out)
    return tensor


def for_product(
    matrix: Array, tensor: Array, mode: int, empty: Callable[..., Array] = transient
) -> Array:
    """An uninitialised array of the mode product's shape and type."""
    shape = (*tensor.shape[:mode], len(matrix), *tensor.shape[mode + 1 :])
    return empty(shape, np.result_type(matrix, tensor))


def cross_gram(left: Array, right: Array, mode: int) -> Array:
    """unfold(left) @ unfold(right)ᴴ."""
    if mode == 0 and len(left) > _MANY * math.prod(left.shape[1:]):
        # The product is as long as the tensor, so threads share its rows, and not its terms.
        return mode_product(unfold(right, 0).conj(), unfold(left, 0), 1)
    return reduce(np.add, _by_fibres(_contract, fibres(left, mode), fibres(right, mode).conj()))


def _contract(a: Array, b: Array) -> Array:
    product: Array
    if a.shape[2] == 1:  # `dot`, as `matmul` holds the GIL when its result is small
        product = np.dot(a[:, :, 0].T, b[:, :, 0])
    elif len(a) == 1:  # but `dot` copies a thread's share of the columns
        product = np.dot(a[0], b[0].T) if a.flags.c_contiguous else a[0] @ b[0].T
    elif a.size and b.size and a.shape[2] < b.shape[1]:
        # A batch of partial products would outgrow the tensor.
        step = max(_CACHED // max(a[0].size, b[0].size), -(-_DEEP // a.shape[2]))
        blocks = (np.s_[start : start + step] for start in range(0, len(a), step))
        product = reduce(operator.iadd, (_unfolded_product(a[k], b[k]) for k in blocks))
    else:
        product = (a @ b.swapaxes(1, 2)).sum(0)
    return product


def _unfolded_product(a: Array, b: Array) -> Array:
    """Of two views by `fibres`. If they are one, BLAS is shown that, and halves its work."""
    left = _side_by_side(a)
    right = left if a.__array_interface__ == b.__array_interface__ else _side_by_side(b)
    product: Array = np.dot(left, right.T)
    return product


def _side_by_side(view: Array) -> Array:
    """The unfolding, with its columns in the order that is quickest to copy."""
    order = (1, 0, 2) if view.shape[2] > _SHORT else (1, 2, 0)
    return view.transpose(order).reshape(view.shape[1], len(view) * view.shape[2])


def gram(tensor: Array, mode: int) -> Array:
    """unfold(tensor) @ unfold(tensor)ᴴ, in double precision since it squares the condition."""
    tensor = as_double(tensor)
    return cross_gram(tensor, tensor, mode)
