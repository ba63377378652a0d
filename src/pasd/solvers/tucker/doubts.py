"""The checks that the chosen fit makes on itself. Each that fails gives a warning."""

import math
from collections.abc import Iterator
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.blocks.pieces import broadcast_part
from pasd.blocks.slabs import Slab
from pasd.linalg.products import adjoint, as_double, fibres, multi_product, squared
from pasd.solvers.problem import Problem
from pasd.solvers.tucker.em import Candidate
from pasd.solvers.tucker.model import Tucker
from pasd.solvers.tucker.regression import Posterior, fit_variance

_GUESS = 0.2  # of the data's spread: a fill that is less certain than this, and than noise
_BEYOND = 0.5  # of the data's range
_CORRELATED = 0.5
_DISAGREEMENT = 10.0  # times the variance that a fit admits to
_MUCH_DAMAGE = 0.2


class Audit(NamedTuple):
    """`ranges` has a row for each slab: the least and greatest good value, and the same of the
    fills. `lagged` sums the products of neighbouring errors along each mode, and their squares."""

    good: int
    guesses: int
    ranges: list[list[float]]
    lagged: Array


def doubts(problem: Problem, fit: Candidate, rivals: list[Tucker]) -> Iterator[str]:
    low = fit._replace(model=fit.model.astype(problem.slabs.dtype))
    audit = Audit(*problem.slabs.sum(_audit, low, problem.contrast, problem.domain))
    yield from _of_gaps(audit, problem)
    if message := _of_split(audit, fit, problem):
        yield message
    if distance := max((disagreement(problem, fit, rival) for rival in rivals), default=0):
        yield (
            f"two fits describe the data equally well but differ by {min(distance, 1):.1%}, so "
            "the data does not settle the split; `mask` known damage, or fix `rank` or `modes`"
        )


def disagreement(problem: Problem, fit: Candidate, other: Tucker) -> float:
    """The relative distance between two models, or 0 if the first's uncertainty explains it."""
    own, other = (model.astype(problem.slabs.dtype) for model in (fit.model, other))
    distance, variance, energy = problem.slabs.sum(_compare, own, other, fit.posteriors)
    explained = distance <= max(_DISAGREEMENT * variance, 1e-6 * energy)
    return 0.0 if explained else math.sqrt(distance / max(energy, 1e-300))


def _of_gaps(audit: Audit, problem: Problem) -> Iterator[str]:
    if audit.guesses:
        inside = problem.entries * (1 if problem.domain is None else problem.domain.mean())
        yield (
            f"the observed entries do not determine {audit.guesses:,} of the "
            f"{round(inside) - problem.observed:,} gaps, so `low_rank` is a guess there; leave "
            "out slices that are nearly empty, or fill from neighbours with `restore`"
        )
    ranges = np.array(audit.ranges) * problem.unit
    (low, lowest), (high, highest) = ranges[:, ::2].min(0), ranges[:, 1::2].max(0)
    if low < high and max(low - lowest, highest - high) > _BEYOND * (high - low):
        yield (
            f"gaps are filled with values from {lowest:.4g} to {highest:.4g}, far outside the "
            f"data's {low:.4g} to {high:.4g}; check them, and try a lower `rank`, or `restore`"
        )


def _of_split(audit: Audit, fit: Candidate, problem: Problem) -> str | None:
    exact, correlations = fit.noise.is_exact, audit.lagged[0] / audit.lagged[1]
    if not exact and _is_constant(fit):
        return (
            "the data shows no low-rank structure: no model describes it better than a constant "
            "does; check the axes, or choose the low-rank ones with `modes`"
        )
    if exact and audit.good < min(2 * fit.model.parameters, problem.entries):
        return (
            f"the fit has {fit.model.parameters:,} parameters for {audit.good:,} good entries, "
            "which is too few to show that it is exact; give more data, or a lower `rank`"
        )
    if fit.clustered > _MUCH_DAMAGE * problem.observed:
        return (
            f"{1 - audit.good / problem.observed:.0%} of the entries are outliers and most lie "
            "together, so they may be structure; look at `outliers`, and `mask` known damage"
        )
    if not exact and correlations.max() > _CORRELATED:
        axes = problem.axes
        along = f" along {axes.name(int(correlations.argmax()))}" if axes else ""
        unfolded = not axes or len(axes.timeline) < 2
        return (
            f"the residual still has structure (neighbouring errors{along} have a correlation of "
            f"{correlations.max():.2f}), so `low_rank` is an approximation and `outliers` may hold "
            f"detail; {'fold time into day × hour if it has a period, or ' * unfolded}repair with "
            "`restore`"
        )
    return None


def _is_constant(fit: Candidate) -> bool:
    """Whether the whitened L, less its mean, is no larger than a fit to noise would make it."""
    scales = fit.noise.scales
    white = fit.model.over(scales).ordered()
    ones = [1 / scale / np.linalg.norm(1 / scale) for scale in scales]
    rows = {n: adjoint(u[:, None]) for n, u in enumerate(ones)}
    rows |= {n: rows[n] @ u for n, u in white.factors.items()}
    varying = (
        np.sum(squared(white.core), dtype=float) - squared(multi_product(rows, white.core)).sum()
    )
    return bool(varying < 2 * sum(white.shape))


def _audit(slab: Slab, fit: Candidate, contrast: float, domain: Array | None) -> tuple[Any, ...]:
    data, noise, guesses = slab["data"], fit.noise, 0
    gaps = np.isnan(data)
    if domain is not None:
        gaps &= broadcast_part(domain, (slab.rows,))
    posteriors = [posterior.in_gaps() for posterior in fit.posteriors if gaps.any()]
    unsure = fit_variance(slab, fit.model, posteriors)[gaps]
    low_rank, variances, squares = noise.errors(slab, fit.model)
    if unsure.size:
        law = noise.on(slab)
        sizes = np.outer(law.row_sizes, law.column_sizes).reshape(data.shape)[gaps]
        # Where the data is faint, a fill may be less certain in proportion and do no harm.
        overall = law.row_sizes.mean() * law.column_sizes.mean()
        spreads = contrast**2 * np.minimum(_GUESS**2 * np.maximum(sizes, overall), sizes / 3)
        limits = np.clip(spreads, variances[gaps], 1000 * variances[gaps])
        guesses = int(np.sum(unsure > limits))

    good = squares <= noise.tails.cut()
    parts = data.real[good], low_rank.real[gaps]
    ranges = [end for p in parts for end in (p.min(initial=np.inf), p.max(initial=-np.inf))]

    errors = np.subtract(data, low_rank, out=low_rank)
    np.putmask(errors, ~good, 0)
    errors /= np.sqrt(variances, out=variances)
    products, norms = np.transpose([_lagged(fibres(errors, mode)) for mode in range(data.ndim)])
    # Errors far below a deviation, as in the exact parts of the data, show nothing.
    lagged = np.array([products, norms + 0.01 * data.size], float)
    return np.count_nonzero(good), guesses, [ranges], lagged


def _lagged(view: Array) -> tuple[float, float]:
    """Along the fibres: the sum of the products of neighbours, and of the later ones' squares.

    Summing over the flat array, and taking off the pairs that span two fibres, needs no copy.
    """
    flat, lag = view.ravel(), view.shape[2]

    def dot(a: Array, b: Array) -> float:
        return complex(np.vdot(a, b)).real

    products = dot(flat[:-lag], flat[lag:]) - dot(view[:-1, -1], view[1:, 0])
    return products, dot(flat, flat) - dot(view[:, 0], view[:, 0])


def _compare(slab: Slab, model: Tucker, other: Tucker, posteriors: list[Posterior]) -> Array:
    variance = fit_variance(slab, model, posteriors).sum(dtype=float)
    own, theirs = (as_double(each.rows(slab.rows).full()) for each in (model, other))
    return np.array([squared(own - theirs).sum(), variance, squared(own).sum()])
