"""The stretches of a clip, and the bounded samples of frames from which each is learnt."""

import itertools
import math

import numpy as np

from pasd._types import Array
from pasd.blocks.slabs import Slab
from pasd.linalg.sharing import even_slices
from pasd.motion.scaling import binned, binning
from pasd.robust.sampling import sample_positions

_MOST_FRAMES, _FEWEST_FRAMES = 40, 15
_ENTRIES = 2**24
_STRETCH = 1000  # frames
_ALL_SCENES = 2**26  # entries of one frame from each stretch
_CONTEXT_FRAMES = 16


def binned_entries(shape: tuple[int, ...]) -> int:
    return -(-math.prod(shape[1:]) // binning(shape) ** 2)


def sample_size(shape: tuple[int, ...]) -> int:
    return min(max(_ENTRIES // binned_entries(shape), _FEWEST_FRAMES), _MOST_FRAMES, shape[0])


def stretch_count(shape: tuple[int, ...]) -> int:
    """Return the number of stretches. Each has its own background, so the scene may change."""
    room = max(_ALL_SCENES // max(math.prod(shape[1:]), 4 * binned_entries(shape)), 1)
    return min(-(-shape[0] // _STRETCH), room)


def stretches(shape: tuple[int, ...], seen: Array) -> list[slice]:
    """Cut the clip so that the stretches share equally the times at which anything is `seen`."""
    parts = even_slices(len(seen), min(stretch_count(shape), len(seen)))
    edges = [0, *(int(seen[part.start]) for part in parts[1:]), shape[0]]
    return list(itertools.starmap(slice, itertools.pairwise(edges)))


def context_times(shape: tuple[int, ...]) -> Array:
    """Return the times of the frames that show each stretch the scene before and after it."""
    count = _CONTEXT_FRAMES if stretch_count(shape) > 1 else 0
    return np.linspace(0, shape[0] - 1, count).round().astype(int)


def chosen_times(times: Array, shape: tuple[int, ...], seed: int) -> Array:
    """Draw a stratified sample of the `times`, since a fixed stride could alias with flicker.

    The first and the last are among them: they are the likeliest to show the empty scene.
    """
    places = sample_positions(times.shape, sample_size(shape), seed)
    places[[0, -1]] = 0, len(times) - 1
    return times.take(places)


def inspect(slab: Slab, times: Array) -> tuple[list[int], int, list[Array]]:
    """Return the times with any observed entry, the count of infinite ones, and `frames_at`."""
    data = slab["data"]
    if np.isfinite(data).all():
        return list(range(slab.rows.start, slab.rows.stop)), 0, frames_at(slab, times)
    seen = np.flatnonzero(~np.isnan(data).all(axis=(1, 2, 3))) + slab.rows.start
    infinite = int(np.count_nonzero(np.isinf(data)))
    return list(seen), infinite, [] if infinite else frames_at(slab, times)


def frames_at(slab: Slab, times: Array) -> list[Array]:
    """Return the binned frames of the slab at these times."""
    return [binned(slab["data"][times[within(slab, times)] - slab.rows.start])]


def within(slab: Slab, times: Array) -> Array:
    return np.asarray((slab.rows.start <= times) & (times < slab.rows.stop))
