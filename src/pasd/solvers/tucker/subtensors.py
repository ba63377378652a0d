"""Parts of a tensor, made of some slices of every mode, and small enough to hold in one place."""

import math
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.sampling import sample_positions
from pasd.blocks.slabs import Slab, Slabs
from pasd.blocks.threads import threaded_slabs
from pasd.solvers.problem import Problem, Settings, survey


def drawn_slices(shape: tuple[int, ...], entries: float, seed: int) -> list[Array]:
    """Slices from all over each mode, which meet in at most about so many entries."""
    sides = list(shape)
    while math.prod(sides) > entries and max(sides) > 2:
        sides[sides.index(max(sides))] = max(sides) * 9 // 10
    return [sample_positions((n,), side, seed) for n, side in zip(shape, sides, strict=True)]


def gathered(slabs: Slabs, parts: list[list[Array]]) -> list[Array]:
    """The values of each part, from one pass."""
    return [np.concatenate(rows) for rows in slabs.sum(_gather, parts)]


@contextmanager
def sub_problem(slabs: Slabs, chosen: list[Array], settings: Settings) -> Iterator[Problem | None]:
    """None if the part holds nothing but gaps and zeros."""
    (values,) = gathered(slabs, [chosen])
    if not np.any(np.abs(values) > 0):
        yield None
        return
    layout = Layout(values.shape, tuple(range(values.ndim)))
    with threaded_slabs(values, None, layout, slabs.dtype, 1) as small:
        yield survey(small, settings, rescale=False)


def _gather(slab: Slab, parts: list[list[Array]]) -> tuple[list[Array], ...]:
    def own(rows: Array) -> Array:
        return np.asarray(
            rows[(rows >= slab.rows.start) & (rows < slab.rows.stop)] - slab.rows.start
        )

    return tuple([slab["data"][np.ix_(own(rows), *others)]] for rows, *others in parts)
