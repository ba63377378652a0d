"""The noise, the threshold and the warning of a convex fit, which has no model of its errors."""

import math
from dataclasses import replace

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import positions_in
from pasd.blocks.slabs import Slab
from pasd.linalg.products import lagged_sums
from pasd.robust.rank import tucker_parameters
from pasd.robust.scale import ERROR_PEAK, noise_level, outlier_threshold
from pasd.solvers.loop import Fit
from pasd.solvers.problem import Problem
from pasd.solvers.tuning import STRONG_CORRELATION

_NO_STRUCTURE = 0.6  # the residual's deviation over the data's; a fit to pure noise leaves more
_COLOURS = 4  # along so short an axis, even a good fit's errors are correlated
_REMEDY = "try method='auto', or other `modes` or `weights`"


def with_noise(problem: Problem, fit: Fit, done: bool) -> Fit:
    """Return the fit with the noise and the threshold that its residual shows.

    A run that is `done`, and has no other diagnosis, gets a warning if that residual calls for one.
    """
    slabs, floor = problem.slabs, ERROR_PEAK * fit.accuracy
    residuals = np.concatenate(slabs.sum(_residuals_at, fit, problem.positions))
    ranks = [fit.ranks.get(n, side) for n, side in enumerate(slabs.shape)]
    share = (fit.parameters or tucker_parameters(slabs.shape, ranks)) / problem.observed
    # An ℓ₁ fit passes through about one entry for each parameter, however noisy the data is.
    moduli = np.sort(np.abs(residuals))
    interpolated = min(int(share * moduli.size), np.count_nonzero(moduli <= floor))
    level = noise_level(moduli[interpolated:].astype(residuals.dtype))
    threshold = max(outlier_threshold(residuals, level, problem.observed), floor)
    fit = replace(fit, noise=level, threshold=threshold)
    diagnosed = fit.warnings or fit.saturated or not (done and fit.converged)
    warning = level > floor and not diagnosed and _warning(problem, fit, level)
    return replace(fit, warnings=(warning,)) if warning else fit


def _warning(problem: Problem, fit: Fit, level: float) -> str | None:
    """Return a warning if the residual is correlated, or nearly as large as the data's spread."""
    slabs, sample = problem.slabs, problem.sample
    agreement = slabs.sum(_sign_agreement, fit).max() / problem.observed
    # Sheppard's formula gives the correlation of Gaussian errors from that of their signs.
    if (correlation := math.sin(math.pi / 2 * agreement)) > STRONG_CORRELATION:
        return (
            "the residual still has structure (neighbouring errors have a correlation of "
            f"{correlation:.2f}), so `low_rank` lacks much of the data; {_REMEDY}"
        )
    distances = sample - np.median(sample.real)
    if level > _NO_STRUCTURE * noise_level(distances[distances != 0]):
        return (
            "this method finds no low-rank structure: its errors are nearly as large as the "
            f"data's own spread; {_REMEDY}"
        )
    return None


def _residuals_at(slab: Slab, fit: Fit, positions: Array) -> list[Array]:
    chosen = positions_in(slab, positions)
    residuals = slab["data"].ravel()[chosen] - fit.split(slab)[0].ravel()[chosen]
    return [residuals[~np.isnan(residuals)]]


def _sign_agreement(slab: Slab, fit: Fit) -> Array:
    """Sum the products of the signs of neighbouring errors, along each mode."""
    errors = (slab["data"] - fit.split(slab)[0]).real
    signs = np.sign(errors, dtype=float)
    signs[~(np.abs(errors) > ERROR_PEAK * fit.accuracy)] = 0
    long = [n == 0 or side > _COLOURS for n, side in enumerate(signs.shape)]
    return np.array([lagged_sums(signs, n)[0] * counts for n, counts in enumerate(long)])
