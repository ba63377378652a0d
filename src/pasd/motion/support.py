"""From the odds at single pixels to a support that is coherent in space and time.

The labels m have an Ising prior whose couplings w are weak across the edges of the residual. The
most probable labels minimise Σ w |m_p − m_q| − Σ f m, with f the log odds. They are u > 0, where u
minimises Σ w |u_p − u_q| + ½ Σ (u − f)²: total-variation denoising, here by projected gradients on
its dual. So u also says how firmly each label holds.
"""

from typing import Any

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.motion.pictures import CHUNK, labelled, neighbour_distances

_COUPLING = 2.2
_EDGE, _EDGE_PER_SCALE = 0.25, 6.0  # the step of the residual that halves a coupling
_STEPS, _STEP = 14, np.float32(0.24)  # a step of a quarter or more would diverge
_LARGEST_HOLE = 0.01  # of the picture
_UNITS = 16  # of the quantised odds, in a nat
_FIRM, _PERSISTENCE = 2 * _UNITS, _UNITS // 2


def coherent_in_space(odds: Array, residual: Array, scale: Array) -> Array:
    """Return u, the log odds after denoising. `scale` is each pixel's mean absolute residual."""
    edge = _EDGE + _EDGE_PER_SCALE * scale
    down, across = (
        _COUPLING / (1 + np.square(steps / np.roll(edge, -1, axis)))
        for axis, steps in enumerate(neighbour_distances(residual))
    )
    return tv_denoised(odds, down, across)


def tv_denoised(f: Array, down: Array, across: Array) -> Array:
    """Return u for each frame, given each pixel's couplings to those below it and on its right."""
    down[:, -1] = across[..., -1] = 0  # so that a frame can be swept as one line
    u = f.copy()
    _solve_dual(f.shape[2], *(part.reshape(len(f), -1) for part in (f, down, across, u)))
    return u


@kernel
def _solve_dual(width: int, f: Array, down: Array, across: Array, u: Array) -> None:
    size = f.shape[1]
    flow_down, flow_across = np.empty(size + width, np.float32), np.empty(size + 1, np.float32)
    for t in range(len(f)):
        flow_down[:] = flow_across[:] = 0
        for _ in range(_STEPS):
            for start in range(0, size, CHUNK):
                line, own = u[t, start:], f[t, start : start + CHUNK]
                above, below = flow_down[start:], flow_down[start + width :]
                left, right = flow_across[start:], flow_across[start + 1 :]
                _dual_step(line, line[width:][:CHUNK], down[t, start:], below)
                _dual_step(line, line[1:][:CHUNK], across[t, start:], right)
                for p in range(len(own)):
                    line[p] = own[p] + right[p] - left[p] + below[p] - above[p]


@kernel
def _dual_step(here: Array, there: Array, couplings: Array, flow: Array) -> None:
    """Take a gradient step on the dual variables, and project them to within ±`couplings`."""
    for p in range(len(there)):
        flow[p] = min(max(flow[p] + _STEP * (there[p] - here[p]), -couplings[p]), couplings[p])


def cleaned(odds: Array, core: Array) -> Array:
    """Drop the regions that have no `core` pixel, and fill small holes, in place.

    The first is hysteresis thresholding. Holes arise where an object matches the scene behind it.
    """
    regions, count = labelled(odds > 0)
    weak = np.ones(count + 1, bool)
    weak[0] = weak[regions[core]] = False
    odds[weak.take(regions)] = -_FIRM / _UNITS

    regions, _ = labelled(odds <= 0)
    holes = np.bincount(regions.ravel()) <= _LARGEST_HOLE * odds[0].size
    holes[0] = holes[regions[:, [0, -1]]] = holes[regions[..., [0, -1]]] = False  # the border
    odds[holes.take(regions)] = _FIRM / _UNITS
    return odds


def quantised(odds: Array, seen: Array) -> Array:
    """Return the odds as bytes. A missing pixel gets a value too low for any neighbour to lift."""
    return np.where(seen, np.ceil(odds * _UNITS).clip(-_FIRM, _FIRM), -2 * _FIRM).astype(np.int8)


def coherent_in_time(odds: Any) -> Any:
    """Return the mask. An object in an adjacent frame adds to the quantised odds, lazy or not."""
    held = (odds > 0).astype(np.int8) * np.int8(_PERSISTENCE)
    padded = np.concatenate([0 * held[:1], held, 0 * held[:1]])
    return odds + padded[:-2] + padded[2:] > 0
