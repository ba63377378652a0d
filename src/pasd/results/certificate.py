"""The duality gap of a result."""

from typing import NamedTuple

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.resources import require_memory, usable_cores
from pasd.blocks.threads import threaded_slabs
from pasd.linalg.products import as_double
from pasd.solvers.convex import duality, tubal_duality
from pasd.solvers.convex.fourier_slices import tubal_layout
from pasd.solvers.problem import Settings, survey


class Certificate(NamedTuple):
    """The optimum lies between `lower_bound` and `objective`; `gap` is their relative distance."""

    objective: float
    lower_bound: float
    gap: float


def certify(
    data: Array, low_rank: Array, weights: dict[int, float], tubal: bool, tol: float, max_iter: int
) -> Certificate:
    needed = 8 * data.size * (2 if data.dtype.kind == "c" else 1) * (3 * len(weights) + 6)
    require_memory(needed, "the certificate", "certify a smaller problem")
    data = as_double(data)
    bounds = tubal_duality if tubal else duality
    upper = bounds.objective(data, as_double(low_rank), weights)
    layout = tubal_layout(data.shape, weights) if tubal else Layout.of(data.shape)
    by_mode = {mode: weights[axis] for mode, axis in enumerate(layout.axes) if axis in weights}
    with threaded_slabs(data, None, layout, data.dtype, usable_cores()) as slabs:
        problem = survey(slabs, Settings(tuple(by_mode), weights=by_mode))
        lower = min(bounds.lower_bound(problem, upper * (1 - tol), max_iter), upper)
    return Certificate(upper, lower, (upper - lower) / upper if upper else 0.0)
