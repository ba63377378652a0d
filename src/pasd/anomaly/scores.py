"""Anomaly scores of the slices along one or more axes: five tests, combined into one z-score.

docs/anomalies.md describes the method and gives its sources.
"""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.anomaly.empirical_null import (
    combined_z_scores,
    significant_above,
    tail_corrected,
    z_scores,
)
from pasd.anomaly.flatness import flatness_scores
from pasd.anomaly.leverage import Ridge, mahalanobis_distances
from pasd.anomaly.peers import median_polished
from pasd.anomaly.residuals import residual_mean_squares, residual_sums
from pasd.anomaly.sketch import Sketch, parts_of, sampled_grid, sketched
from pasd.anomaly.split import AxisGroup, Split
from pasd.blocks.blas import single_threaded_blas
from pasd.blocks.pieces import computed
from pasd.blocks.resources import require_memory
from pasd.robust.rank import noise_edge

# Each test's share of the false alarms. What the last three alone find is mostly gross.
_WEIGHTS = {"shape": 0.47, "leverage": 0.47, "noise": 0.03, "outliers": 0.01, "flat": 0.02}
TESTS = tuple(_WEIGHTS)
LOW_RANK_TESTS = "leverage", "flat"  # outliers do not affect these
# Shares of the variance between slices. Fainter components are residual, and not leverage.
_COARSE, _FINE = 1e-2, 1e-7
_ROUNDING = 1e-4  # of the noise's energy; slices that differ by less are the same
_TAIL_CUTOFF = 8.0  # a score that no heavy tail explains
FEWEST_SLICES = 4
_BYTES_PER_SLICE = 400


class SliceScores(NamedTuple):
    """The slices' z-scores, and for each the index in `TESTS` of the test that explains it."""

    scores: Array
    causes: Array


def anomaly_scores(wanted: Sequence[tuple[Split, list[AxisGroup]]]) -> list[SliceScores]:
    """Return the scores for each split and each of its groups of increasing axes, in that order.

    Lazy parts are computed once for all, and again only where there are thousands of slices.
    """
    jobs = [(split, axes) for split, groups in wanted for axes in groups]
    for split, axes in jobs:
        count = math.prod(split.shape[n] for n in axes)
        require_memory(_BYTES_PER_SLICE * count, f"scoring {count:,} slices", "take fewer axes")
    grids = [sampled_grid(split.shape, axes) for split, axes in jobs]
    sums, samples = computed(
        [
            [part for split, groups in wanted for part in residual_sums(split, groups)],
            [parts_of(split.at(grid)) for (split, _), grid in zip(jobs, grids, strict=True)],
        ]
    )
    with single_threaded_blas():  # the matrices are too small to share
        return [
            _slice_scores(split, axes, own, *sketched(split, axes, grid, sample))
            for (split, axes), own, grid, sample in zip(jobs, sums, grids, samples, strict=True)
        ]


def _slice_scores(
    split: Split, axes: AxisGroup, sums: list[Array], sketch: Sketch, features: int
) -> SliceScores:
    """Run the five tests, and combine them. A slice with no observed entry scores 0."""
    present = sums[0] > 0
    scores, causes = np.zeros(present.shape), np.zeros(present.shape, np.int8)
    if present.sum() < FEWEST_SLICES:
        return SliceScores(scores, causes)

    statistics = residual_mean_squares(split, axes, sums, present)
    tests = {}
    if features > 1:
        statistics |= _shape_mean_squares(sketch, features, present)
        kept = present.ravel()
        tests["flat"] = flatness_scores(
            sketch.variances[kept], sketch.counts[kept], sketch.ties[kept]
        )
    for name, (mean_squares, freedom) in statistics.items():
        logs = median_polished(np.log(mean_squares)[:, None], present)[:, 0]
        tests[name] = z_scores(np.exp(logs), freedom)

    names = [name for name in TESTS if name in tests]
    # Where many slices have outliers of any size, to have some is ordinary.
    corrected = [
        tail_corrected(tests[n], math.inf if n == "outliers" else _TAIL_CUTOFF) for n in names
    ]
    scores[present] = combined_z_scores(corrected, [_WEIGHTS[name] for name in names])
    causes[present] = _causes(names, np.array(corrected))
    return SliceScores(scores, causes)


def _causes(names: list[str], corrected: Array) -> Array:
    """Return the index in `TESTS` of each slice's highest z-score.

    A significant test of the low-rank part comes first, since a fault there spoils the residual.
    """
    significant = corrected > significant_above(corrected.shape[1])
    sure = np.isin(names, LOW_RANK_TESTS)[:, None] & significant
    eligible = np.where(sure | ~sure.any(axis=0), corrected, -np.inf)
    return np.asarray(np.take([TESTS.index(name) for name in names], eligible.argmax(axis=0)))


def _shape_mean_squares(
    sketch: Sketch, features: int, present: Array
) -> dict[str, tuple[Array, Array]]:
    """Return the mean squares and degrees of freedom of the two Mahalanobis tests."""
    kept = present.ravel()
    count = np.maximum(sketch.counts[kept], 1)
    # The strongest component that noise alone would show. A slice with gaps is placed less surely.
    noise = noise_edge(features, len(count), margin=0) * count.max() / count
    extra_noise = np.maximum(sketch.noise[kept] - np.median(sketch.noise[kept]), 0)
    views = {
        "shape": (sketch.data, Ridge(_COARSE, _ROUNDING * sketch.noise[kept], extra_noise)),
        "leverage": (sketch.low_rank, Ridge(_FINE, noise, np.zeros(len(count)))),
    }
    return {
        name: mahalanobis_distances(median_polished(points[kept], present), allowance)
        for name, (points, allowance) in views.items()
    }
