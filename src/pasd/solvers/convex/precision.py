"""Iterations in single precision.

ADMM corrects its own rounding errors, and until the residual nears 10⁻⁶ those of single precision
do not show. So a large double-precision problem runs that far on a rounded copy, at half the memory
traffic and twice the flop rate. If it is then about to meet its tolerance it does so there, and
otherwise it finishes on the data itself.
"""

from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab, Slabs
from pasd.linalg.sweeps import subtract_unrounded
from pasd.solvers.problem import Problem

ROUNDED = "rounded data"
PROMOTION_RESIDUAL = 4e-6
_FLOOR = 3 * float(np.finfo(np.float32).eps)  # the least tolerance that single precision meets
_EXTRA_STEPS = 8  # in single precision, once the residual is below `PROMOTION_RESIDUAL`
_LARGE = 2**19  # entries; smaller tensors stay in cache, and would not repay the conversions


def initial_dtype(problem: Problem) -> np.dtype[Any]:
    """Return the type of the first iterations: single precision, if the problem suits it."""
    if problem.entries < _LARGE or not problem.fits_single_precision:
        return problem.slabs.dtype
    return np.dtype(np.complex64 if problem.slabs.dtype.kind == "c" else np.float32)


def extra_single_steps(tol: float) -> int:
    """Return how many iterations below `PROMOTION_RESIDUAL` may stay in single precision."""
    return _EXTRA_STEPS if tol > _FLOOR else 0


def round_data(slab: Slab) -> None:
    _round(slab["data"], slab[ROUNDED])
    slab[ROUNDED].flags.writeable = False  # like the data, so that the same compiled kernels serve


def _round(data: Array, out: Array) -> Array:
    """Round to single precision. Huge outliers are clipped, since ℓ₁ bounds their influence."""
    np.clip(data.view(np.float64), -1e18, 1e18, out=out.view(np.float32))
    return out


def sparse_part(slab: Slab, clean: str) -> Array:
    """Return E, from the array named `clean`, which is T − E in either precision."""
    if slab[clean].dtype == slab["data"].dtype:
        difference: Array = slab["data"] - slab[clean]
        return difference
    data, sparse = slab["data"], np.empty_like(slab["data"])
    rounded = _round(data, slab.scratch.like(slab[clean], "Z0"))
    subtract_unrounded(data.ravel(), rounded.ravel(), slab[clean].ravel(), sparse.ravel())
    return sparse


def promote(slabs: Slabs, clean: str, others: list[str]) -> None:
    """Convert T − E and the other named arrays to the data's precision, one at a time."""
    for name in (clean, *others):
        slabs.allocate("wider")
        slabs.sum(_promote_array, name, name == clean)
        if name == clean:
            slabs.release(ROUNDED)


def _promote_array(slab: Slab, name: str, is_clean: bool) -> None:
    wider = slab.arrays.pop("wider")
    if is_clean:  # where E is zero, it stays exactly zero
        np.copyto(wider, np.where(slab[name] == slab[ROUNDED], slab["data"], slab[name]))
    else:
        wider[...] = slab[name]
    slab[name] = wider
