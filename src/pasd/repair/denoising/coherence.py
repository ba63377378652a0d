"""Real features that the plain repair took for damage, as it may a thin bright rim in noise.

Once such a feature is replaced whole, nothing is left to predict it, and no round brings it back.
"""

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.units import Tile
from pasd.repair.denoising.variance import slice_factors

_SMOOTH = 2.0  # times the usual step
_STUCK = 0.8


def coherent(tile: Tile) -> Array:
    """The connected sets of suspects that are as smooth as the good data, along every ordered axis.

    Impulses and patches of noise are rough, a line is rough across, and a stuck area is on an atom.
    """
    from scipy.ndimage import label

    if not tile.ordered or not tile.suspect.any():
        return np.zeros_like(tile.suspect)
    labels = label(tile.suspect)[0][tile.suspect] - 1

    def means(values: Array) -> Array:
        return np.bincount(labels, values[tile.suspect]) / np.bincount(labels)

    cleared = means(tile.atoms.labels > 0) < _STUCK
    good = (tile.usable & ~tile.suspect).astype(np.float32)
    for axis in tile.ordered:
        # An entry on an edge has one neighbour on its own side.
        steps = np.minimum(*(np.abs(tile.data - np.roll(tile.data, n, axis)) for n in (-1, 1)))
        cleared &= means(steps) < _SMOOTH * means(slice_factors(steps, good))
    found = np.zeros_like(tile.suspect)
    found[tile.suspect] = cleared[labels]
    return found
