"""The geometry of the page's charts. The template turns it into SVG."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.views.anomalies import Ranking

LEFT, RIGHT, TOP, BOTTOM = 44, 328, 10, 160  # the plotting area, in a box of 340 by 182
_POINTS, _BARS = 400, 150
_HEADROOM = 1.1


class Chart(NamedTuple):
    """Lines by their style, ticks as (place, text), and the place of an upright rule."""

    lines: dict[str, str]
    x_ticks: list[tuple[float, int]]
    y_ticks: list[tuple[float, str]]
    rule: float | None


def log_chart(series: dict[str, Array], rule: int | None = None) -> Chart:
    """Series of one length against 1, 2, 3, … Values that have no logarithm are left out."""
    with np.errstate(all="ignore"):
        logs = {style: np.log10(values) for style, values in series.items()}
    pooled = np.concatenate(list(logs.values()))
    finite = pooled[np.isfinite(pooled)].round(2) if np.isfinite(pooled).any() else np.zeros(1)
    high = float(finite.max())
    low, count = min(math.floor(finite.min()), math.floor(high) - 1), len(pooled) // len(logs)

    def x(place: float) -> float:
        return round(LEFT + (RIGHT - LEFT) * (place - 0.5) / count, 1)

    def y(log: float) -> float:
        return round(TOP + (BOTTOM - TOP) * (high - log) / (high - low), 1)

    places = np.unique(np.linspace(0, count - 1, _POINTS).round().astype(int))
    lines = {
        style: " ".join(f"{x(k + 1)},{y(values.item(k))}" for k in places if np.isfinite(values[k]))
        for style, values in logs.items()
    }
    powers = range(math.floor(high), low - 1, -math.ceil((high - low) / 5))
    return Chart(
        lines,
        [(x(place), place) for place in _round_numbers(count)],
        [(y(power), f"{10**power:g}" if abs(power) < 3 else f"1e{power}") for power in powers],
        x(rule) if rule and rule <= count else None,
    )


def skyline(ranking: Ranking) -> tuple[str, float]:
    """The outline of the scores along an axis, and the level of the ranking's bar, in a unit
    square with its origin at top left."""
    _, heights = ranking.envelope(_BARS)
    highest = max(heights.max(), _HEADROOM * ranking.bar) or 1.0
    tops = 1 - heights / highest
    steps = (f"V{top:.3f}H{(k + 1) / len(tops):.4f}" for k, top in enumerate(tops))
    return f"M0,1{''.join(steps)}V1Z", round(1 - ranking.bar / highest, 3)


def _round_numbers(count: int) -> Sequence[int]:
    steps = (digit * 10**power for power in range(20) for digit in (1, 2, 5))
    step = next(step for step in steps if count <= 6 * step)
    return sorted({1, *range(step, count + 1, step)})
