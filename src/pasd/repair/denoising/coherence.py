"""Real features that the plain repair took for damage, as it may a thin bright rim in noise.

Once such a feature is replaced whole, nothing is left to predict it, and no round brings it back.
"""

import numpy as np

from pasd._types import Array
from pasd.repair.denoising.units import Tile
from pasd.repair.denoising.variance import slice_factors

_MOST = 2.0  # times the usual step


def coherent(tile: Tile) -> Array:
    """The connected sets of suspects that are as smooth as the good data, along every ordered axis.

    Impulses and patches of noise are rougher, and so is a line, across. Stuck areas have no noise.
    """
    from scipy.ndimage import label

    if not tile.ordered or not tile.suspect.any():
        return np.zeros_like(tile.suspect)
    data, good = tile.data + tile.offsets, (tile.usable & ~tile.suspect).astype(np.float32)
    stuck, ratios = np.ones_like(tile.suspect), []
    for axis in tile.ordered:
        # An entry on an edge has one neighbour on its own side.
        steps = np.minimum(*(np.abs(data - np.roll(data, n, axis)) for n in (-1, 1)))
        stuck &= steps < 1e-6
        ratios.append((steps / (slice_factors(steps, good) + 1e-6))[tile.suspect])
    found = tile.suspect & ~stuck
    labels = label(found)[0][tile.suspect]
    worst = np.max([np.bincount(labels, ratio) for ratio in ratios], axis=0)
    found[tile.suspect] &= (worst < _MOST * np.bincount(labels))[labels]
    return found
