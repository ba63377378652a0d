"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for many systems at once.

SciPy's solver takes one system, and cannot stop on the decrease of the objective.
"""

from collections.abc import Callable

import numpy as np

from pasd._types import Array

Operator = Callable[[Array], Array]


def conjugate_gradients(
    matrix: Operator,
    preconditioner: Operator,
    right: Array,
    steps: int,
    *,
    reduction: float = 0.0,
    least_gain: float = 0.0,
) -> Array:
    """Solve a positive definite Ax = b for each index of the first axis. Overwrites b, `right`.

    Stop after `steps` iterations, when rᴴM⁻¹r has fallen to `reduction` times its first value, or
    when a step lowers xᴴAx − 2 Re bᴴx by at most `least_gain`. Both are summed over the systems.
    """

    def dot(a: Array, b: Array) -> Array:
        products = np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)).real
        return np.asarray(products.reshape(-1, *[1] * (a.ndim - 1)))

    def ratio(a: Array, b: Array) -> Array:
        return np.asarray(np.divide(a, b, out=np.zeros_like(a), where=b > 0))

    solution, residual, direction = np.zeros_like(right), right, preconditioner(right)
    energy = first = dot(residual, direction)
    for _ in range(steps):
        image = matrix(direction)
        alpha = ratio(energy, dot(direction, image))
        solution += alpha * direction
        if np.sum(alpha * energy) <= least_gain:
            break
        residual -= np.multiply(alpha, image, out=image)
        del image  # each array may be large
        preconditioned = preconditioner(residual)
        energy, before = dot(residual, preconditioned), energy
        if energy.sum() < reduction * first.sum():
            break
        direction *= ratio(energy, before)
        direction += preconditioned
        del preconditioned
    return solution
