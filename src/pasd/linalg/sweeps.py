"""Fused entrywise sweeps over flat, contiguous arrays, real or complex.

Numba's cache notices changes to a kernel's own file only, so kernels share this one with the
scalar functions they call.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
from numba import types
from numba.extending import overload

from pasd._types import Array
from pasd.linalg.compiling import kernel


def _square(value: Any) -> Any:
    """|value|², without a square root. Compiled code only."""


@overload(_square, strict=False)
def _typed_square(value: Any) -> Callable[[Any], Any]:
    if isinstance(value, types.Complex):
        return lambda value: value.real * value.real + value.imag * value.imag
    return lambda value: value * value


def _with_length(value: Any, length: Any) -> Any:
    """The number of the given modulus that points the way `value` does. Compiled code only."""


@overload(_with_length, strict=False)
def _typed_with_length(value: Any, length: Any) -> Callable[[Any, Any], Any]:
    if isinstance(value, types.Complex):
        return lambda value, length: value * (length / abs(value))
    return lambda value, length: np.copysign(length, value)


@kernel
def _towards(start: Any, goal: Any, reach: Any) -> Any:
    """Move from `start` to `goal`, by at most `reach`; stay if the goal is missing."""
    gap = goal - start
    moved = goal if abs(gap) <= reach else start + _with_length(gap, reach)
    return moved if gap == gap else start


@kernel
def admm_sweep(
    data: Array,
    clean: Array,
    targets: tuple[Array, ...],
    fits: tuple[Array, ...],
    threshold: Any,
    decay: Any,
    tolerance: Any,
    excess: Any,
) -> tuple[float, float, float, float, float]:
    """The E step and the multiplier step of Algorithm 1, in place.

    With T = data, X = clean = T − E, G_n = targets[n] = X + Y_n/μ and Z_n = fits[n]:

        D_n  = G_n − Z_n − excess · (Z_n − X)        over-relaxation; Algorithm 1 has none
        M    = X − mean D_n
        X'   = M + clip(T − M, threshold)            that is, T − soft(T − M)
        G_n' = X' + decay · (D_n + X' − X)           decay = μ/μ'

    Keeping T − E and not E means that no gross error is ever added to a good value.
    The scalars have the real type of the arrays. Returns Σ‖X' − Z_n‖², ‖X' − X‖², ‖X'‖²,
    Σ‖Y_n'/μ‖², and the number of entries of the X' − Z_n that reach `tolerance`.
    """
    real = type(threshold)
    share = real(1 / len(targets))
    residual = moved = size = multipliers = violations = real(0)
    for i in range(len(data)):  # the inner loops have a fixed length and unroll
        total = targets[0][i] - fits[0][i] - excess * (fits[0][i] - clean[i])
        for n in range(1, len(targets)):
            total += targets[n][i] - fits[n][i] - excess * (fits[n][i] - clean[i])
        before = clean[i]
        updated = _towards(before - share * total, data[i], threshold)
        step = updated - before
        clean[i] = updated
        moved += _square(step)
        size += _square(updated)
        for n in range(len(targets)):
            multiplier = targets[n][i] - fits[n][i] - excess * (fits[n][i] - before) + step
            misfit = _square(updated - fits[n][i])
            targets[n][i] = updated + decay * multiplier
            residual += misfit
            multipliers += _square(multiplier)
            violations += real(misfit >= tolerance * tolerance)
    return residual, moved, size, multipliers, violations


@kernel
def shrink_towards(values: Array, data: Array, threshold: Any) -> None:
    """values ← data − soft(data − values, threshold), leaving them where data is missing."""
    for i in range(len(values)):
        values[i] = _towards(values[i], data[i], threshold)


@kernel
def differences(data: Array, rounded: Array, clean: Array, out: Array) -> None:
    """out ← data − clean, and exactly zero where `clean` is only the data rounded."""
    for i in range(len(out)):
        out[i] = 0 if clean[i] == rounded[i] else data[i] - clean[i]


@kernel
def clip_sweep(
    data: Array, fit: Array, row_weights: Array, column_weights: Array, reach: Any
) -> tuple[Array, Array]:
    """Replace the matrix `fit` by its residual, weighted by row and by column and clipped at 1.

    Missing entries, and residuals beyond `reach`, give zero. Returns four sums for each row and for
    each column: the squared result, the entries inside the clip, those among them whose data is not
    zero, and the latter's squared result.
    """
    real = type(reach)
    by_row = np.empty((4, data.shape[0]), row_weights.dtype)
    by_column = np.zeros((4, data.shape[1]), row_weights.dtype)
    for i in range(data.shape[0]):
        energy = inside = counted = spread = real(0)
        for j in range(data.shape[1]):
            residual = (data[i, j] - fit[i, j]) * (row_weights[i] * column_weights[j])
            modulus = abs(residual)
            clipped = residual if modulus <= 1 else _with_length(residual, real(1))
            clipped = clipped if modulus <= reach else real(0)
            fit[i, j] = clipped
            square, counts = _square(clipped), real((modulus <= 1) & (data[i, j] != 0))
            terms = square, real(modulus <= 1), counts, counts * square
            energy, inside = energy + terms[0], inside + terms[1]
            counted, spread = counted + terms[2], spread + terms[3]
            for k in range(4):
                by_column[k, j] += terms[k]
        by_row[0, i], by_row[1, i], by_row[2, i], by_row[3, i] = energy, inside, counted, spread
    return by_row, by_column
