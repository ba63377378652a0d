"""The anomaly score of each place in the pictures, as one more picture."""

import math
from typing import NamedTuple

import numpy as np

from pasd.anomaly.empirical_null import significant_above
from pasd.anomaly.events import Scored, patches
from pasd.anomaly.scores import TESTS
from pasd.views.anomalies import IN_WORDS
from pasd.views.planes import Plane
from pasd.views.result_parts import Parts
from pasd.views.shading import Picture, Window, heat

_SIDE, _SMOOTH, _LISTED = 512, 256, 8
_PLAIN, _NOTABLE = 1.0, 2.0  # scores: the end of the blank range, and the least that is listed


class DrawnMap(NamedTuple):
    """`worst` has the place, score and cause of the highest peaks."""

    picture: Picture
    window: Window
    sharp: bool
    note: str
    bar: float
    worst: list[tuple[str, float, str]]


def drawn_map(parts: Parts, plane: Plane, scored: Scored) -> DrawnMap:
    axes, positions, scores, causes = scored
    bar, pooled = significant_above(scores.size), scores
    for axis, side in enumerate(scores.shape):  # by the highest, so that no single place is lost
        pooled = np.maximum.reduceat(pooled, np.arange(0, side, math.ceil(side / _SIDE)), axis)
    window = Window(_PLAIN, math.ceil(np.clip(scores.max(), bar, 2 * bar)))

    worst = []
    for peak, _ in patches(scores, bar if scores.max() > bar else _NOTABLE, _LISTED):
        at = {n: along[k] for n, along, k in zip(axes, positions, peak, strict=True)}
        place = ", ".join(f"{parts.axes.name(n)} = {parts.axes.label(n, k)}" for n, k in at.items())
        worst.append((place, float(scores[peak]), IN_WORDS[TESTS[causes[peak]]]))

    others = " and ".join(parts.axes.name(n) for n in parts.long_axes if n not in axes)
    note = (
        f"Laid out like the pictures above. Each place is scored by its entries along {others}. "
        f"By chance, the highest passes {bar:.1f} one time in twenty."
    )
    if scores.size < math.prod(parts.shape[n] for n in axes):
        note += f" Only an even sample of {scores.size:,} places was scored."
    return DrawnMap(
        heat(pooled, window, plane), window, min(pooled.shape) < _SMOOTH, note, bar, worst
    )
