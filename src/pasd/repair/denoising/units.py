"""A tile in units of its own range and in single precision, and the axes that have an order."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.atoms import Atoms, find_atoms
from pasd.repair.lines import roughness
from pasd.repair.normalisation import normalised
from pasd.repair.windows import SHORT, other_axes

_ORDERED = 0.95  # lenient, since noise hides order, and the choice of a plan has the last word


class ScaledTile(NamedTuple):
    """The data lies between 0 and 1 once `offsets`, which broadcast to it, are added."""

    data: Array
    repaired: Array  # with the plain repair's values where entries are missing or `suspect`
    offsets: Array
    usable: Array
    suspect: Array
    background: Array
    atoms: Atoms
    ordered: list[int]  # smoothest first
    is_table: bool
    resolution: float
    seed: int


def scale_tile(
    values: Array,
    repaired: Array,
    usable: Array,
    suspect: Array,
    background: Array,
    variable_axis: int | None,
    rng: np.random.Generator,
) -> tuple[ScaledTile, Array, Array]:
    """Return the tile, and the least value and the range, which both broadcast to it.

    The slices along `variable_axis` each get their own.
    """
    good, seed = usable & ~suspect & ~background, int(rng.integers(2**31))
    scaled = repaired.astype(float, order="C")
    alike = tuple(axis for axis in range(values.ndim) if axis != variable_axis)
    low, span = scaled.min(alike, keepdims=True), np.ptp(scaled, alike, keepdims=True)
    divisor = np.where(span > 0, span, 1)
    scaled = (scaled - low) / divisor
    data = (np.where(usable, values, repaired).clip(low - span, low + 2 * span) - low) / divisor

    ratios = roughness(np.where(good, scaled, np.nan), seed)
    smoothest = sorted(alike, key=ratios.__getitem__)
    ordered = [axis for axis in smoothest if ratios[axis] < _ORDERED and values.shape[axis] > SHORT]
    offsets = np.full((1,) * values.ndim, scaled.mean())
    for axis in sorted(set(range(values.ndim)) - {*ordered, int(np.argmax(values.shape))}):
        offsets = offsets + np.mean(scaled - offsets, other_axes(values, axis), keepdims=True)

    units = normalised(values, good, seed)[1]
    tile = ScaledTile(
        (data - offsets).astype(np.float32, order="C"),
        (scaled - offsets).astype(np.float32),
        offsets.astype(np.float32),
        np.ascontiguousarray(usable),
        np.ascontiguousarray(suspect),
        np.ascontiguousarray(background),
        find_atoms(values, usable & ~background, seed),
        ordered,
        variable_axis is not None or values.ndim == 1,
        units.resolution * units.span / float(span.max()),
        seed,
    )
    return tile, low, span
