"""Preconditioned conjugate gradients (Hestenes and Stiefel 1952), for many systems at once.

SciPy's solves one, and cannot end on the gain of a step.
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
    """Solve a positive definite system for each index of the first axis. Overwrites `right`.

    It ends after so many `steps`, when the squared preconditioned residual has fallen to the share
    `reduction`, or when a step gains less than `least_gain` in the quadratic form.
    """

    def dot(a: Array, b: Array) -> Array:
        products = np.vecdot(a.reshape(len(a), -1), b.reshape(len(b), -1)).real
        return np.asarray(products.reshape(-1, *[1] * (a.ndim - 1)))

    def ratio(a: Array, b: Array) -> Array:
        return np.asarray(np.divide(a, b, out=np.zeros_like(a), where=b > 0))

    solution, residual, direction = np.zeros_like(right), right, preconditioner(right)
    size = first = dot(residual, direction)
    for _ in range(steps):
        image = matrix(direction)
        length = ratio(size, dot(direction, image))
        solution += length * direction
        if np.sum(length * size) <= least_gain:
            break
        residual -= np.multiply(length, image, out=image)
        del image  # each array may be large
        search = preconditioner(residual)
        size, before = dot(residual, search), size
        if size.sum() < reduction * first.sum():
            break
        direction *= ratio(size, before)
        direction += search
        del search
    return solution
