"""Deep holes, about which scattered held-out entries say nothing.

Copies of the holes are cut elsewhere in the data. Every way of filling is tried on those, and the
real holes get the mixture that did best.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from pasd._types import Array
from pasd.repair.windows import SHORT, box_sum, other_axes

Filler = Callable[[Array], Array]  # from where the data may be used, to a value everywhere

_CHANCE = 0.01  # how many holes scattered gaps may be expected to form
_THIN = 0.2  # a slice is thin if it has less than this share of a usual slice's entries
_TRIAL_SHARES = (0.03, 0.06)
_SHIFTS = 12
_MIN_TRIAL = 30
_CLEAR_GAIN = 0.9
_REWEIGHTINGS = 8
_MAX_REACH = 3


def deep_holes(known: Array) -> list[Array]:
    """The thin slices and the empty fibres of each axis, and the empty windows that remain.

    There is a mask for each kind that occurs, of length 1 along the axes that its holes span.
    Holes that scattered gaps would form by chance are left out.
    """
    if known.all():
        return []
    unlikely = math.log(_CHANCE / known.size) / math.log(1 - known.mean())  # gaps in a row
    kinds: list[Array] = []
    left = ~known

    def note(mask: Array) -> None:
        if (mask & left).any():
            kinds.append(mask)
            left[...] &= ~mask

    for axis in range(known.ndim):
        counts = known.sum(other_axes(known, axis), keepdims=True)
        note(counts <= (_THIN * counts.mean() if counts.mean() >= _MIN_TRIAL else 0))
    for axis, length in enumerate(known.shape):
        if length > max(unlikely, SHORT):
            note(np.logical_and(~known.any(axis, keepdims=True), left.any(axis, keepdims=True)))
    note(_empty_windows(left, unlikely) & left)
    return kinds


def _empty_windows(gaps: Array, unlikely: float) -> Array:
    """The smallest windows of more than `unlikely` entries that hold nothing but `gaps`."""
    for reach in range(1, _MAX_REACH + 1):
        if math.prod(n if n <= SHORT else min(n, 2 * reach + 1) for n in gaps.shape) > unlikely:
            empty = box_sum((~gaps).astype(np.float32), reach) == 0
            if empty.any():  # windows at the border are smaller, and so more often empty
                empty &= box_sum(np.ones(gaps.shape, np.float32), reach) > unlikely
                return box_sum(empty.astype(np.float32), reach) > 0
            break
    return np.zeros_like(gaps)


def measured_mixtures(
    data: Array, good: Array, kinds: Sequence[Array], fillers: Sequence[Filler], seed: int
) -> list[Array]:
    """Each filler's share in each kind of hole. The first has all unless a mixture clearly wins."""
    rng = np.random.default_rng(seed)
    rest, copies = good.copy(), []
    for kind in kinds:
        copies.append(_copy(kind, good, rng) & rest)
        rest &= ~copies[-1]
    errors = [fill(rest) - data for fill in fillers] if 2 * rest.sum() > good.sum() else []
    return [
        _best_mixture(np.array([error[copy] for error in errors], float))
        if errors and copy.sum() >= _MIN_TRIAL
        else np.eye(len(fillers))[0]
        for copy in copies
    ]


def _copy(holes: Array, good: Array, rng: np.random.Generator) -> Array:
    """The holes after random shifts: enough to judge by, but too few to make the task harder."""
    least, most = _TRIAL_SHARES
    copy = np.zeros_like(holes)
    for _ in range(_SHIFTS):
        copy |= np.roll(holes, rng.integers(holes.shape), tuple(range(holes.ndim)))
        if np.sum(copy & good) >= least * good.sum():
            break
    places, room = np.flatnonzero(copy), math.ceil(most * copy.size)
    if holes.shape != good.shape:  # whole fibres or slices can be dropped anywhere
        places = rng.permutation(places)
    copy.put(places[room:], False)
    return copy


def _best_mixture(errors: Array) -> Array:
    """The weights, none negative and with sum 1, that give the least absolute error.

    Squared errors would leave the choice to the one or two worst holes.
    """
    from scipy.optimize import nnls

    errors = errors / (np.abs(errors[0]).sum() + 1e-30)
    weights = np.full(len(errors), 1 / len(errors))
    for _ in range(_REWEIGHTINGS):
        sizes = np.abs(weights @ errors)
        scaled = errors / np.sqrt(sizes + 0.1 * sizes.mean() + 1e-30)
        # Errors grow in proportion to the weights, so a soft sum gives the same proportions.
        design = np.vstack([scaled.T, np.ones(len(errors))])
        weights = nnls(design, np.append(np.zeros(len(sizes)), 1))[0]
        weights /= weights.sum()
    return weights if np.abs(weights @ errors).sum() < _CLEAR_GAIN else np.eye(len(errors))[0]
