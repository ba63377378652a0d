"""Other libraries' interfaces, so that switching is one import."""

import math
from typing import Any

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.ondisk import is_lazy
from pasd.blocks.resources import require_memory, usable_cores
from pasd.blocks.threads import threaded_slabs
from pasd.solvers.convex.schedules import Schedule
from pasd.solvers.convex.tensorly_admm import Consensus
from pasd.solvers.problem import require_finite
from pasd.verbs.checks.options import positive_float, positive_int
from pasd.verbs.checks.tensors import checked_tensor

__all__ = ["robust_pca"]


def robust_pca(
    X: Any,
    mask: Any = None,
    tol: float = 1e-6,
    reg_E: float = 1.0,
    reg_J: float = 1.0,
    mu_init: float = 1e-4,
    mu_max: float = 1e10,
    learning_rate: float = 1.1,
    n_iter_max: int = 100,
    return_errors: bool = False,
    verbose: int = 1,
) -> tuple[Array, Array] | tuple[Array, Array, list[float]]:
    """`tensorly.decomposition.robust_pca`, with the same iterates up to rounding.

        minimise  reg_J Σ_n ‖D_(n)‖_* + reg_E ‖mask ∘ E‖₁   subject to  X = D + E

    The defaults are TensorLy's, and seldom recover the low-rank part; `decompose` needs no tuning.

    Parameters
    ----------
    X : array_like
        Never modified. NaN and masked entries count as zeros that `mask` hides.
    mask : array_like, optional
        1 where an entry is observed and 0 where it is missing; broadcast to the shape of `X`.
        Other values weight the entry's error.
    tol : float
        Stop once ‖X − D − E‖ and the distance of D from each thresholded unfolding are at most
        this, in the units of `X`.
    reg_E, reg_J : float
        The weights above.
    mu_init, mu_max, learning_rate : float
        The penalty's first value, its limit, and its factor from one iteration to the next.
    n_iter_max : int
        The run ends here without a warning.
    return_errors : bool
    verbose : int
        If not 0, print a line on convergence.

    Returns
    -------
    D, E : ndarray
        At a missing entry D holds the estimate, and E the rest of `X`.
    errors : list of float
        ‖X − D − E‖ after each iteration; only with `return_errors`.
    """
    checked = checked_tensor(np.asarray(X) if is_lazy(X) else X, streams=False)
    shape, dtype = checked.values.shape, checked.dtype
    if checked.values.dtype.kind in "biu":  # the absolute `tol` is beyond single precision
        dtype = np.dtype(float)
    schedule = Schedule(
        _not_negative("tol", tol),
        mu=positive_float("mu_init", mu_init),
        rho=positive_float("learning_rate", learning_rate),
        mu_max=mu_max if mu_max == math.inf else positive_float("mu_max", mu_max),
    )
    reg_E, reg_J = _not_negative("reg_E", reg_E), _not_negative("reg_J", reg_J)
    n_iter_max = positive_int("n_iter_max", n_iter_max)
    require_memory(
        (9 + len(shape)) * math.prod(shape) * dtype.itemsize,
        f"robust_pca on shape {shape}",
        "use float32, or pasd.decompose",
    )
    values, weights = _values_and_weights(checked.values, mask, reg_E)
    # An axis of length 1 adds ‖D‖_F to the objective, so it stays a mode.
    single = (axis for axis, size in enumerate(shape) if size == 1)
    layout = Layout(shape, (*checked.layout.axes, *single))

    errors = []
    with threaded_slabs(values, None, layout, dtype, usable_cores()) as slabs:
        solver = Consensus(slabs, reg_J, layout.inward(weights), schedule)
        for iteration in range(n_iter_max):
            misfit, disagreement = solver.step()
            errors.append(misfit)
            if iteration > 1 and max(misfit, disagreement) <= schedule.tol:
                if verbose:
                    print(f"\nConverged in {iteration} iterations")
                break
        low_rank, sparse = solver.parts()
    return (low_rank, sparse, errors) if return_errors else (low_rank, sparse)


def _not_negative(name: str, value: Any) -> float:
    return 0.0 if value == 0 else positive_float(name, value)


def _values_and_weights(tensor: Array, mask: Any, reg_E: float) -> tuple[Array, Array]:
    """The tensor with zeros for what has no value, and the weight of each entry of E."""
    given = np.asarray(1.0 if mask is None else mask, float)
    if not np.all(np.isfinite(given) & (given >= 0)):
        raise ValueError(
            "the mask must be finite and not negative; use 1 (observed) and 0 (missing)"
        )
    try:
        weights = np.broadcast_to(reg_E * given, tensor.shape)
    except ValueError:
        raise ValueError(
            f"the mask has shape {given.shape} and the tensor {tensor.shape}; give it the same "
            "shape, or one that broadcasts to it"
        ) from None
    values = np.ma.getdata(tensor)
    absent = np.ma.getmaskarray(tensor) | np.isnan(values) | (np.isinf(values) & (given == 0))
    if absent.any():
        values, weights = np.where(absent, 0, values), np.where(absent, 0, weights)
    require_finite(int(np.count_nonzero(np.isinf(values))))
    return values, weights
