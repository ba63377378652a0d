"""From the odds at single pixels to a support that is coherent in space and time.

The labels m have an Ising prior whose bonds w are weak across the edges of the residual. The most
probable labels minimise Σ w |m_p − m_q| − Σ f m, with f the log odds. They are u > 0, where u
minimises Σ w |u_p − u_q| + ½ Σ (u − f)²: total-variation denoising, here by projected gradients on
its dual. So u also says how firmly each label holds.
"""

from typing import Any

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import CHUNK, contrasts
from pasd.motion.regions import light_regions

_BOND = 2.2
_EDGE, _EDGE_PER_SPREAD = 0.25, 6.0  # the step of the residual that halves a bond
_STEPS, _STEP = 14, np.float32(0.24)  # a step of a quarter or more would diverge
_LARGEST_HOLE = 0.01  # of the picture
_UNITS = 16  # of the stored odds, in a nat
_FIRM, _PERSISTENCE = 2 * _UNITS, _UNITS // 2


def coherent_in_space(odds: Array, residual: Array, spread: Array) -> Array:
    """`spread` is each pixel's usual residual."""
    edge = _EDGE + _EDGE_PER_SPREAD * spread
    down, across = (
        _BOND / (1 + np.square(steps / np.roll(edge, -1, axis)))
        for axis, steps in enumerate(contrasts(residual))
    )
    return least_variation(odds, down, across)


def least_variation(f: Array, down: Array, across: Array) -> Array:
    """u for each frame, given the bonds of each pixel to the ones below it and on its right."""
    down[:, -1] = across[..., -1] = 0  # so that a frame can be swept as one line
    u = f.copy()
    _descend(f.shape[2], *(part.reshape(len(f), -1) for part in (f, down, across, u)))
    return u


@kernel
def _descend(width: int, f: Array, down: Array, across: Array, u: Array) -> None:
    size = f.shape[1]
    flow_down, flow_across = np.empty(size + width, np.float32), np.empty(size + 1, np.float32)
    for t in range(len(f)):
        flow_down[:] = flow_across[:] = 0
        for _ in range(_STEPS):
            for start in range(0, size, CHUNK):
                line, own = u[t, start:], f[t, start : start + CHUNK]
                above, below = flow_down[start:], flow_down[start + width :]
                left, right = flow_across[start:], flow_across[start + 1 :]
                _push(line, line[width:][:CHUNK], down[t, start:], below)
                _push(line, line[1:][:CHUNK], across[t, start:], right)
                for p in range(len(own)):
                    line[p] = own[p] + right[p] - left[p] + below[p] - above[p]


@kernel
def _push(here: Array, there: Array, bonds: Array, flow: Array) -> None:
    """A gradient step on the flows, which the bonds limit."""
    for p in range(len(there)):
        flow[p] = min(max(flow[p] + _STEP * (there[p] - here[p]), -bonds[p]), bonds[p])


def solid(odds: Array, core: Array) -> Array:
    """Without the regions that have no `core`, and without holes, where objects match the scene."""
    odds[light_regions(odds > 0, core, 1)] = -_FIRM / _UNITS
    least = int(_LARGEST_HOLE * odds[0].size) + 1
    areas = np.full(odds.shape[1:], least, np.int32)  # what touches the border is no hole
    areas[1:-1, 1:-1] = 1
    odds[light_regions(odds <= 0, areas, least)] = _FIRM / _UNITS
    return odds


def stored(odds: Array, seen: Array) -> Array:
    """In one byte. Only a missing pixel has the least value, from which nothing can lift it."""
    return np.where(seen, np.ceil(odds * _UNITS).clip(-_FIRM, _FIRM), -2 * _FIRM).astype(np.int8)


def coherent_in_time(odds: Any) -> Any:
    """The mask. An object in the frame before or after adds to the stored odds, lazy or not."""
    held = (odds > 0).astype(np.int8) * np.int8(_PERSISTENCE)
    padded = np.concatenate([0 * held[:1], held, 0 * held[:1]])
    return odds + padded[:-2] + padded[2:] > 0
