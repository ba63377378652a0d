"""The data's own units: its centre, its range without wild values, and its resolution."""

from typing import NamedTuple

import numpy as np

from pasd._types import Array

_SAMPLE = 2**17
_WILD_GAP = 100  # wild values are this many times further out than every other value
_RARE = 0.01
_REPEATS = 5
_BACKGROUND = 0.8


class Units(NamedTuple):
    centre: float
    span: float
    resolution: float  # the step between the values of counts, as a share of the span; else 0


def normalised(values: Array, observed: Array, seed: int) -> tuple[Array, Units]:
    """(values − centre) / span in single precision, and NaN where missing or wild."""
    seen = values[observed]
    if len(seen) > _SAMPLE:
        seen = seen[np.random.default_rng(seed).integers(len(seen), size=_SAMPLE)]
    sample = np.sort(seen.astype(float))
    centre = float(sample[len(sample) // 2])
    with np.errstate(over="ignore", invalid="ignore"):
        centred = np.subtract(values, centre, dtype=float, order="C")
        centred[~observed] = np.nan
        wild = np.abs(centred) > _fence(np.abs(sample - centre))
    # Many of them side by side are a bright object on a quiet background.
    if wild.mean() < _RARE or 2 * np.sum(wild[1:] & wild[:-1]) < wild.sum():
        centred[wild] = np.nan
    span = float(np.nanmax(centred) - np.nanmin(centred))
    if span:
        centred /= span
    return centred.astype(np.float32), Units(centre, span, _step(sample) / span if span else 0.0)


def _fence(distances: Array) -> float:
    """The distance from the centre beyond which a value is wild."""
    distances = np.sort(distances[distances > 0])
    if not len(distances):
        return np.inf
    outer = distances[len(distances) // 2 :]
    gaps = np.flatnonzero(outer[1:] > _WILD_GAP * outer[:-1])
    return _WILD_GAP * float(outer[gaps[0] if len(gaps) else -1])


def _step(sample: Array) -> float:
    """The spacing of the values that recur, if they lie on a grid."""
    levels, counts = np.unique(sample, return_counts=True)
    recurring = counts >= _REPEATS
    gaps = np.diff(levels[recurring])
    if not len(gaps) or (len(gaps) == 1 and not recurring.all()):
        return 0.0
    if len(gaps) == 1 and gaps[0] != 1 and counts.max() > _BACKGROUND * len(sample):
        return 0.0  # more likely a background and a stuck value
    multiples = np.sort(gaps)[: len(gaps) // 2 + 1] / gaps.min()
    return float(gaps.min()) if np.allclose(multiples, 1, atol=0.01) else 0.0
