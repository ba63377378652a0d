"""Reduce each slice to a few principal components, so that any slices can be compared in memory.

The slices are rows, and their entries features. A sample of both gives the principal axes, and
then every slice is projected on them. This is done twice: for the data over the size of each
feature, and for the low-rank part over its noise. Neither depends on the features' units.
"""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from pasd._types import Array
from pasd.anomaly.flatness import variation
from pasd.anomaly.split import AxisGroup, Split
from pasd.blocks.pieces import Grid, computed, tiles
from pasd.robust.sampling import sample_slices

_ENTRIES, _SLICES = 2**20, 2**10  # of the sample; the former of a tile too
_COMPONENTS, _FEWEST_COMPONENTS, _COORDINATES = 32, 4, 2**23
_FAINT = 10  # deviations; a feature smaller than this is not magnified further
_LARGEST = 1e30


class Sketch(NamedTuple):
    """One row for each slice. `data` and `low_rank` are coordinates, and then a last column with
    the distance from their span. `noise` is the energy that noise should add to `data`, and
    `variances` the lesser of the two parts' variances."""

    data: Array
    low_rank: Array
    noise: Array
    counts: Array
    variances: Array
    ties: Array


class _Rows(NamedTuple):
    data: Array
    low_rank: Array
    seen: Array
    deviations: Array


class _Projection(NamedTuple):
    centre: Array
    weights: Array
    basis: Array

    def coordinates(self, rows: Array) -> Array:
        rows = (rows - self.centre) * self.weights
        coordinates = rows @ self.basis
        rows -= coordinates @ self.basis.T
        return np.column_stack([coordinates, np.sqrt(np.einsum("ij,ij->i", rows, rows))])


def sampled_grid(shape: tuple[int, ...], axes: AxisGroup) -> Grid:
    """Return a sample of the slices along `axes`, and of their entries, as a grid."""
    slices = sample_axes(shape, axes, _SLICES)
    others = [n for n in range(len(shape)) if n not in axes]
    grid = slices | sample_axes(shape, others, _ENTRIES // math.prod(map(len, slices.values())))
    return [slice(None) if len(grid[n]) == side else grid[n] for n, side in enumerate(shape)]


def parts_of(split: Split) -> list[Any]:
    """Return the three parts and the mask of observed entries, which may be lazy."""
    return [split.low_rank, split.sparse, split.noise, split.seen()]


def sketched(split: Split, axes: AxisGroup, grid: Grid, entries: list[Array]) -> tuple[Sketch, int]:
    """Return the sketch of all slices and its number of features, given the `grid`'s `entries`."""
    sample = _rows(split, axes, grid, entries)
    sides, features = [split.shape[n] for n in axes], sample.seen.shape[1]
    unit = float(np.quantile(abs(sample.low_rank), 0.99, method="lower")) or split.level or 1.0
    components = min(max(_COORDINATES // math.prod(sides), _FEWEST_COMPONENTS), _COMPONENTS)
    projections = _projections(_in_units(sample, unit), components)

    def summary(rows: _Rows) -> Sketch:
        rows = _in_units(rows, unit)
        noise = (rows.seen * rows.deviations**2) @ projections[0].weights ** 2
        placed = projections[0].coordinates(rows.data), projections[1].coordinates(rows.low_rank)
        return Sketch(*placed, noise, *variation(*rows))

    first = summary(sample)
    if len(first.counts) == math.prod(sides):
        return first, features
    whole = [np.empty((*sides, *part.shape[1:]), part.dtype) for part in first]
    for tile in tiles(sides, _ENTRIES // features):
        at = dict(zip(axes, tile, strict=True))
        key = [at.get(n, part) for n, part in enumerate(grid)]
        rows = _rows(split, axes, key, computed(parts_of(split.at(key))))
        for into, part in zip(whole, summary(rows), strict=True):
            into[tile] = part.reshape(into[tile].shape)
    return Sketch(*(part.reshape(-1, *part.shape[len(sides) :]) for part in whole)), features


def sample_axes(shape: tuple[int, ...], axes: Sequence[int], most: int) -> dict[int, Array]:
    """Return positions along each of the axes, which meet in at most about `most` entries."""
    return dict(zip(axes, sample_slices([shape[n] for n in axes], most, seed=0), strict=True))


def _rows(split: Split, axes: AxisGroup, grid: Grid, entries: list[Array]) -> _Rows:
    """Unfold the `entries` in double precision, with one row for each slice along `axes`."""
    low_rank, sparse, noise, seen = entries
    deviations = replace(split, low_rank=low_rank, profile=split.profile_at(grid)).deviations()
    precise = complex if low_rank.dtype.kind == "c" else float
    with np.errstate(over="ignore"):
        parts = (
            low_rank.astype(precise) + noise + sparse,
            low_rank.astype(precise),
            seen,
            deviations,
        )
    count = math.prod(seen.shape[n] for n in axes)
    return _Rows(*(np.moveaxis(part, axes, range(len(axes))).reshape(count, -1) for part in parts))


def _in_units(rows: _Rows, unit: float) -> _Rows:
    """Divide by `unit`, and make real and imaginary parts features of their own."""
    if rows.data.dtype.kind == "c":
        rows = _Rows(*(np.hstack([p.real, p.imag if p.dtype.kind == "c" else p]) for p in rows))
    with np.errstate(over="ignore"):
        data, low_rank = ((part / unit).clip(-_LARGEST, _LARGEST) for part in rows[:2])
        return _Rows(data, low_rank, rows.seen, (rows.deviations / unit).clip(1e-15, _LARGEST))


def _projections(sample: _Rows, components: int) -> list[_Projection]:
    """Fit the projections of the data and of the low-rank part.

    A feature is weighted by its observed share, since fills far from any data are guesses.
    """
    noise, share = np.median(sample.deviations, axis=0), sample.seen.mean(axis=0)
    size = np.hypot(np.quantile(abs(sample.low_rank), 0.9, axis=0), _FAINT * noise)
    centre, projections = np.median(sample.low_rank, axis=0), []
    for rows, weights in (sample.data, share / size), (sample.low_rank, share / noise):
        basis = _principal_axes((rows - centre) * weights, components)
        projections.append(_Projection(centre, weights, basis))
    return projections


def _principal_axes(rows: Array, count: int) -> Array:
    """Find principal axes by subspace iteration, with long rows shrunk so that none dominates."""
    lengths = np.linalg.norm(rows, axis=1, keepdims=True)
    quartile = np.quantile(lengths, 0.75)
    rows = rows / np.maximum(lengths, quartile or 1.0)
    start = np.random.default_rng(0).standard_normal((len(rows), min(count, *rows.shape)))
    basis = np.linalg.qr(rows.T @ start)[0]
    left = np.linalg.qr(rows @ basis)[0]
    return np.linalg.svd(rows.T @ left, full_matrices=False)[0]
