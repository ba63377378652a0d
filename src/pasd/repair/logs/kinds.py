"""What a column's kind allows: an angle wraps, a counter never turns, and others have bounds."""

import math

import numpy as np

from pasd._types import Array

_TURNS = (360.0, math.tau)
_NEARLY_ALL = 0.9


def circle(readings: Array) -> tuple[float, float]:
    """Return the least value and the full turn of a column of angles; (0, 0) for any other.

    Its readings fill a turn and end there, but for codes far outside; and more of its jumps exceed
    two thirds of a turn than lie in the middle third. On a line, longer jumps would be rarer.
    """
    for turn in _TURNS:
        for least in 0, -turn / 2:
            near = readings[np.abs(readings - least - turn / 2) < 1.5 * turn]
            if 2 * len(near) <= len(readings) or not on_circle(near, least, turn).all():
                continue
            thirds = np.abs(np.diff(near)) // (turn / 3)
            wraps = np.sum(thirds > 1) > np.sum(thirds == 1)
            if wraps and np.ptp(near) > _NEARLY_ALL * turn:
                return least, turn
    return 0.0, 0.0


def on_circle(readings: Array, least: float, turn: float) -> Array:
    """Mark the readings that lie within the turn, whose ends may have been rounded outwards."""
    return np.asarray(np.abs(readings - least - turn / 2) <= 0.51 * turn)


def is_counter(readings: Array) -> bool:
    """Return whether it moves one way only, but for resets, as a meter or a timestamp does."""
    moves = np.sign(np.diff(readings))
    return bool(abs(moves.sum()) >= _NEARLY_ALL * np.abs(moves).sum())


def bounds(readings: Array) -> tuple[float, float]:
    """Return the least and greatest value that a fill may have."""
    return -_ceiling(-readings), _ceiling(readings)


def _ceiling(readings: Array) -> float:
    """Return the upper bound on fills: the greatest reading, if that recurs.

    Otherwise a fill may set a new record, since the true one may have been lost; but it passes
    neither zero, nor a power of ten such as 100%, nor 360°.
    """
    high = float(readings.max())
    if high == 0 or np.count_nonzero(readings == high) > 1:
        return high
    natural = 10 ** np.ceil(np.log10(high)) if high > 0 else high / 2
    if _NEARLY_ALL * 360 < high <= 360:
        natural = 360
    return float(min(2 * high - readings.min(), natural))
