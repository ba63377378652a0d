"""From the odds at single pixels to a support that is coherent in space and time.

The labels m have an Ising prior whose bonds w are weak across the edges of the residual. The most
probable labels minimise Σ w |m_p − m_q| − Σ f m, with f the log odds. They are u > 0, where u
minimises Σ w |u_p − u_q| + ½ Σ (u − f)²: total-variation denoising, here by projected gradients on
its dual. So u also says how firmly each label holds.
"""

from typing import Any

import numpy as np
from scipy import ndimage

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import IN_PLANE, contrasts

_BOND = 2.2
_EDGE, _EDGE_PER_SPREAD = 0.25, 6.0  # the step of the residual that halves a bond
_STEPS, _STEP = 14, 0.24  # a step of a quarter or more would diverge
_LARGEST_HOLE = 0.01  # of the picture
_UNITS = 16  # of the stored odds, in a nat
_FIRM, _PERSISTENCE = 2 * _UNITS, _UNITS // 2


def coherent_in_space(odds: Array, residual: Array, spread: Array) -> Array:
    """`spread` is each pixel's usual residual."""
    edge = _EDGE + _EDGE_PER_SPREAD * spread
    steps = zip(contrasts(residual), (edge[1:], edge[:, 1:]), strict=True)
    down, across = (_BOND / (1 + (step / unit) ** 2) for step, unit in steps)
    smooth = np.empty_like(odds)
    for frame in zip(odds, down, across, smooth, strict=True):
        _denoise(*frame)
    return smooth


@kernel
def _denoise(f: Array, down: Array, across: Array, u: Array) -> None:
    height, width = f.shape
    flow_down = np.zeros((height + 1, width), np.float32)
    flow_across = np.zeros((height, width + 1), np.float32)
    step = np.float32(_STEP)
    u[:] = f
    for _ in range(_STEPS):
        for i in range(height):
            row, above, below, beside = u[i], flow_down[i], flow_down[i + 1], flow_across[i]
            if i + 1 < height:
                under, bonds = u[i + 1], down[i]
                for j in range(width):
                    below[j] = min(max(below[j] + step * (under[j] - row[j]), -bonds[j]), bonds[j])
            bonds, right, own = across[i], beside[1:], f[i]
            for j in range(width - 1):
                right[j] = min(max(right[j] + step * (row[j + 1] - row[j]), -bonds[j]), bonds[j])
            for j in range(width):
                row[j] = own[j] + right[j] - beside[j] + below[j] - above[j]


def solid(odds: Array, core: Array) -> Array:
    """Without the regions that have no `core`, and without holes, where objects match the scene."""
    regions, count = ndimage.label(odds > 0, IN_PLANE)
    hollow = np.ones(count + 1, bool)
    hollow[regions[core]] = hollow[0] = False
    if hollow.any():
        odds[hollow[regions]] = -_FIRM / _UNITS
    gaps, count = ndimage.label(odds <= 0, IN_PLANE)
    holes = np.bincount(gaps.ravel(), minlength=count + 1) <= _LARGEST_HOLE * odds[0].size
    holes[gaps[:, [0, -1]]] = holes[gaps[:, :, [0, -1]]] = holes[0] = False
    if holes.any():
        odds[holes[gaps]] = _FIRM / _UNITS
    return odds


def stored(odds: Array, seen: Array) -> Array:
    """In one byte. Only a missing pixel has the least value, from which nothing can lift it."""
    return np.where(seen, np.ceil(odds * _UNITS).clip(-_FIRM, _FIRM), -2 * _FIRM).astype(np.int8)


def coherent_in_time(odds: Any) -> Any:
    """The mask. An object in the frame before or after adds to the stored odds, lazy or not."""
    held = (odds > 0).astype(np.int8) * np.int8(_PERSISTENCE)
    padded = np.concatenate([0 * held[:1], held, 0 * held[:1]])
    return odds + padded[:-2] + padded[2:] > 0
