"""The low-rank part and the outliers of a slab, once the model is chosen."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.sifting import beyond
from pasd.linalg.weighting import stand_out
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.noise import Noise
from pasd.solvers.tucker.regression import Posterior, fit_variance
from pasd.solvers.tucker.tails import ODDS

_LONGEST_BRIDGE = 12


class Thresholded(NamedTuple):
    """A fit with one threshold for all entries. `accuracy` is the size of an entry's numerical
    error, and `noise` the deviation of the noise, or 0 if the fit is exact."""

    model: Tucker
    threshold: float
    accuracy: float
    noise: float


def by_threshold(slab: Slab, model: Tucker, threshold: float) -> tuple[Array, Array]:
    low_rank = model.full_rows(slab.rows)
    sparse = np.empty_like(low_rank)
    beyond(slab["data"].ravel(), low_rank.ravel(), threshold, sparse.ravel())
    return low_rank, sparse


def by_noise(
    slab: Slab, model: Tucker, noise: Noise, posteriors: list[Posterior]
) -> tuple[Array, Array]:
    """An outlier stands out from the noise and the fit's own error together."""
    data, unsure = slab["data"], fit_variance(slab, model, posteriors)
    fit = model.rows(slab.rows).full(out=slab.scratch.like(data, "Z0"))
    damaged = np.empty(data.shape, bool)
    matrices = (array.reshape(-1, data.shape[-1]) for array in (data, fit, unsure, damaged))
    stand_out(noise.on(slab), noise.tails.cut(ODDS), *matrices)
    damaged = with_stuck_runs(damaged, data)
    sparse = np.subtract(data, fit, out=slab.scratch.like(data, "doubt"))
    np.putmask(sparse, ~damaged, 0)
    return fit, sparse


def with_stuck_runs(damaged: Array, data: Array) -> Array:
    """A run of one value that is damaged at both ends is stuck, also where L passes through it."""
    for mode in range(data.ndim):
        flags, values = np.moveaxis(damaged, mode, 0), np.moveaxis(data, mode, 0)
        same = values[1:] == values[:-1]
        if np.any(same & flags[:-1] & ~flags[1:]):
            after, before = flags.copy("K"), flags.copy("K")
            for _ in range(_LONGEST_BRIDGE):
                after[1:] |= after[:-1] & same
                before[:-1] |= before[1:] & same
            flags |= after & before
    return damaged
