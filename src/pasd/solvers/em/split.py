"""The low-rank part and the outliers of a slab, once the model is chosen."""

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.sifting import hard_threshold
from pasd.linalg.weighting import flag_outliers
from pasd.solvers.em.model import Model
from pasd.solvers.em.noise import Noise
from pasd.solvers.tuning import LONGEST_STUCK_RUN, OUTLIER_ODDS


def by_threshold(slab: Slab, model: Model, threshold: float) -> tuple[Array, Array]:
    """Return L, and the errors that exceed the threshold."""
    low_rank = model.full_rows(slab.rows)
    sparse = np.empty_like(low_rank)
    hard_threshold(slab["data"].ravel(), low_rank.ravel(), threshold, sparse.ravel())
    return low_rank, sparse


def by_noise(slab: Slab, model: Model, noise: Noise) -> tuple[Array, Array]:
    """Return L, and the errors that stand out from the noise and the fit's own error together."""
    data, fit_variances = slab["data"], model.variances(slab)
    fit = model.full_rows(slab.rows, slab.scratch.like(data, "Z0"))
    damaged = np.empty(data.shape, bool)
    matrices = (a.reshape(-1, data.shape[-1]) for a in (data, fit, fit_variances, damaged))
    flag_outliers(noise.variances(slab), noise.tails.cut(OUTLIER_ODDS), *matrices)
    damaged = with_stuck_runs(damaged, data)
    sparse = np.subtract(data, fit, out=slab.scratch.like(data, "variances"))
    np.putmask(sparse, ~damaged, 0)
    return fit, sparse


def with_stuck_runs(damaged: Array, data: Array) -> Array:
    """Flag the whole of each run of one value that is damaged at both ends, in place.

    L may pass through a stuck value by chance.
    """
    for mode in range(data.ndim):
        flags, values = np.moveaxis(damaged, mode, 0), np.moveaxis(data, mode, 0)
        same = values[1:] == values[:-1]
        if np.any(same & flags[:-1] & ~flags[1:]):
            after, before = flags.copy("K"), flags.copy("K")
            for _ in range(LONGEST_STUCK_RUN):
                after[1:] |= after[:-1] & same
                before[:-1] |= before[1:] & same
            flags |= after & before
    return damaged
