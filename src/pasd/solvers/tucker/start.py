"""What the joint Tucker model starts from."""

import itertools

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import sample_positions
from pasd.solvers.problem import Problem


def joined_modes(problem: Problem) -> list[list[int]]:
    """The model's modes: each low-rank mode, and all the others as one."""
    low_rank = problem.settings.modes
    runs = itertools.groupby(range(len(problem.slabs.shape)), lambda n: n if n in low_rank else -1)
    return [list(run) for _, run in runs]


def held_out(problem: Problem) -> Array:
    """A thirtieth of the entries, or up to a tenth of a small tensor, and at most 20,000."""
    count = max(problem.entries // 30, min(problem.entries // 10, 300), 1)
    return sample_positions(problem.slabs.shape, min(count, 20_000), problem.settings.seed)


def first_guess(problem: Problem, share: float) -> tuple[float, float]:
    """A constant, if the data has an offset, and a clip that leaves `share` of it whole."""
    centre = float(np.median(problem.sample.real)) if problem.sample.size else 0.0
    if centre and abs(centre) <= np.median(np.abs(problem.sample - centre)):
        centre = 0.0
    distances = np.abs(problem.sample - centre)
    if not distances.any():
        return centre, problem.typical
    median, wide = np.quantile(distances[distances > 0], [0.5, share])
    return centre, float(np.clip(wide, 2 * median, 1e6 * median))
