"""The result of the repair of a tile, and its diagnostics."""

import math
from collections.abc import Iterable
from typing import NamedTuple

from pasd._types import Array


class Calibration(NamedTuple):
    """The errors and coverage in the trial gaps. Those of several tiles add, field by field."""

    entries: int = 0
    covered: int = 0
    squared_error: float = 0.0  # the sum, in the data's units
    relative_error: float = 0.0  # the same, with each error over its variable's deviation
    failures: int = 0  # tiles whose intervals are not to be trusted


class Outcome(NamedTuple):
    n_iter: int = 0
    unconverged: bool = False  # whether the estimates were still moving
    unjudged: bool = False  # whether damage could not be told from data
    guessed: bool = False  # whether some fills are little better than a constant
    outages: int = 0  # the zeros that were taken to be missing
    usable: int = 0  # the entries that were observed and finite
    noise: float = 0.0  # the deviation that denoising removed
    explained: float = 1.0  # the share of the variance that it left
    calibration: Calibration = Calibration()  # of the intervals


class Repair(NamedTuple):
    """Where entries are missing or damaged, and `values` that hold their estimates there."""

    replaced: Array
    values: Array
    outcome: Outcome = Outcome()


def merge_outcomes(outcomes: Iterable[Outcome]) -> Outcome:
    """Combine the outcomes of several tiles into one."""
    counts, *flags, outages, usable, noises, explained, trials = zip(*outcomes, strict=True)
    unconverged, unjudged, guessed = map(any, flags)
    noise = math.hypot(*noises) / math.sqrt(sum(map(bool, noises)) or 1)  # a background has none
    calibration = Calibration._make(map(sum, zip(*trials, strict=True)))
    totals = sum(outages), sum(usable)
    return Outcome(
        max(counts), unconverged, unjudged, guessed, *totals, noise, max(explained), calibration
    )
