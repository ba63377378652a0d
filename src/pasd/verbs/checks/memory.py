"""The memory that a decomposition needs."""

import math

import numpy as np

from pasd.blocks.layout import Layout
from pasd.blocks.resources import usable_cores
from pasd.solvers.convex.fourier_slices import BATCH
from pasd.solvers.convex.pasd import FIRST_WIDTH
from pasd.solvers.methods import METHODS
from pasd.solvers.problem import Settings

_TUCKER_WIDTH = 4  # columns of a factor of small rank, with its spares
# Measured: the copies of a factor that are alive while it is updated and made orthonormal.
_TUCKER_FACTORS, _CONVEX_FACTORS = 12, 10
_TUCKER_SCRATCH = 8
_GRAMS = 6  # a whole Gram matrix, its eigenvectors and LAPACK's workspace
_SLICES = 4  # a Fourier slice, its conjugate, and the products that threshold it


def memory_needed(layout: Layout, dtype: np.dtype, method: str, settings: Settings) -> int:
    """Peak bytes beyond the input. Ranks that are still to be found are taken to be small."""
    entry, shape = METHODS[method], layout.shape
    at_work = min(16 * usable_cores() / shape[0], 1)  # the share of the rows in threads' hands
    if entry.tubal:
        return _tubal_memory(shape, dtype, entry.shared, at_work)
    width = FIRST_WIDTH if "rank" in entry.options else math.inf
    projected = sum(min(settings.bounds.get(n, width) / shape[n], 1) for n in settings.modes)
    state = entry.shared + entry.per_mode * len(settings.modes)
    results = 3 + state - entry.per_mode * len(settings.modes)  # built once most state is gone
    working_copy, scratch = 1, at_work * (1 + entry.per_mode * len(settings.modes))
    if not state:  # the Tucker model, whose checks hold several arrays of a slab at once
        scratch *= _TUCKER_SCRATCH
    unfolding = 0 if entry.streams else 1
    copies = scratch + projected + unfolding + max(working_copy + state, results)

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


def _tubal_memory(shape: tuple[int, ...], dtype: np.dtype, state: int, at_work: float) -> int:
    """The transform is held twice: before its slices are thresholded, and after."""
    rows, tubes, columns = shape
    frequencies = tubes if dtype.kind == "c" else tubes // 2 + 1
    transform = frequencies * rows * columns * np.result_type(dtype, np.complex64).itemsize
    # The three results replace one array of the state, and the heap keeps the transform's pages.
    copies = 1 + (state + 2) + 2 * at_work
    batch = max(rows * columns, BATCH)
    each_thread = batch * (_SLICES + _GRAMS * columns / rows) * np.dtype(complex).itemsize
    threads = min(usable_cores(), frequencies)
    return int(copies * math.prod(shape) * dtype.itemsize + 2 * transform + threads * each_thread)
