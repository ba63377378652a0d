"""The memory that a decomposition needs."""

import math

import numpy as np

from pasd.blocks.layout import Layout
from pasd.blocks.resources import usable_cores
from pasd.solvers.methods import METHODS
from pasd.solvers.pasd import FIRST_WIDTH
from pasd.solvers.problem import Settings


def memory_needed(layout: Layout, dtype: np.dtype, method: str, settings: Settings) -> int:
    """Peak bytes beyond the input. Ranks that are still to be found are taken to be small."""
    entry, shape = METHODS[method], layout.shape
    width = FIRST_WIDTH if "rank" in entry.options else math.inf
    projected = sum(min(settings.bounds.get(n, width) / shape[n], 1) for n in settings.modes)
    state = entry.shared + entry.per_mode * len(settings.modes)
    results = 3 + state - entry.per_mode * len(settings.modes)  # built once most state is gone
    at_work = min(16 * usable_cores() / shape[0], 1)  # the share of the rows in threads' hands
    working_copy, scratch = 1, at_work * (1 + entry.per_mode * len(settings.modes))
    copies = working_copy + scratch + projected + max(state, results)
    return int(copies * math.prod(shape) * dtype.itemsize)
