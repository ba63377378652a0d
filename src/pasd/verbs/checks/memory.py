"""The memory that a decomposition needs."""

import math

import numpy as np

from pasd.blocks.layout import Layout
from pasd.blocks.resources import usable_cores
from pasd.solvers.convex.pasd import FIRST_WIDTH
from pasd.solvers.methods import METHODS
from pasd.solvers.problem import Settings

_TUCKER_WIDTH = 4  # columns of a factor of small rank, with its spares
# Measured: the copies of a factor that are alive while it is updated and made orthonormal.
_TUCKER_FACTORS, _CONVEX_FACTORS = 12, 10
_TUCKER_SCRATCH = 8
_GRAMS = 6  # a whole Gram matrix, its eigenvectors and LAPACK's workspace


def memory_needed(layout: Layout, dtype: np.dtype, method: str, settings: Settings) -> int:
    """Peak bytes beyond the input. Ranks that are still to be found are taken to be small."""
    entry, shape = METHODS[method], layout.shape
    width = FIRST_WIDTH if "rank" in entry.options else math.inf
    projected = sum(min(settings.bounds.get(n, width) / shape[n], 1) for n in settings.modes)
    state = entry.shared + entry.per_mode * len(settings.modes)
    results = 3 + state - entry.per_mode * len(settings.modes)  # built once most state is gone
    at_work = min(16 * usable_cores() / shape[0], 1)  # the share of the rows in threads' hands
    working_copy, scratch = 1, at_work * (1 + entry.per_mode * len(settings.modes))
    if not state:  # the Tucker model, whose checks hold several arrays of a slab at once
        scratch *= _TUCKER_SCRATCH
    unfolding = 0 if entry.streams else 1
    copies = working_copy + scratch + projected + unfolding + max(state, results)

    # Factors are in double precision, and in a thin tensor one is as large as the tensor itself.
    entries = math.prod(shape)
    width, alive = (width, _CONVEX_FACTORS) if state else (_TUCKER_WIDTH, _TUCKER_FACTORS)
    factor = max(
        shape[n] * min(settings.bounds.get(n, width), shape[n], entries // shape[n])
        for n in settings.modes
    )
    gram = 0 if entry.streams else max(min(shape[n], entries // shape[n]) for n in settings.modes)
    matrices = (alive * factor + _GRAMS * gram**2) * np.result_type(dtype, np.float64).itemsize
    return int(copies * entries * dtype.itemsize + matrices)
