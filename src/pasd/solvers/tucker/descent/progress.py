"""Whether the descent is still getting anywhere, by a rough code length from a sample of errors."""

import math
from dataclasses import dataclass

import numpy as np

from pasd._types import Array

_PRICE = 2.5  # nats for each parameter: its cost, and its pull on the sampled errors
_PATIENCE = 6
_MARGIN = 0.4, 1.2


@dataclass
class Progress:
    """Lengths are in nats for each entry, and sizes in parameters for each entry.

    `margin` is the factor by which a direction must beat noise. Structure that the model lacks
    looks like noise, so the margin falls while the code gets no shorter.
    """

    margin: float = _MARGIN[1]
    length: float = math.inf
    gain: float = math.inf
    shortest: float = math.inf
    best_size: float = 0.0
    largest: float = 0.0
    clip: float = math.inf
    stale: int = 0

    @property
    def stalled(self) -> bool:
        return self.stale >= _PATIENCE

    def record(self, errors: Array, size: float, next_size: float, clip: float) -> bool:
        """Take note of a model and its sorted errors; return whether it is the best so far."""
        # Outliers shift the mean logarithm of the errors, but do not dominate it.
        length = float(np.log(errors + errors[len(errors) // 4]).mean()) + _PRICE * size
        gain, behind, self.length = self.length - length, length - self.shortest, length
        self.gain = gain
        closing, self.clip = clip < 0.95 * self.clip, clip
        if growing := next_size > 1.2 * self.largest:
            self.largest = next_size

        if gain > 0.05:
            self.margin = min(1.05 * self.margin, _MARGIN[1])
        elif not growing and gain < 0.01 and behind < 0.05:
            self.margin = max(0.88 * self.margin, _MARGIN[0])

        if behind < -0.005:
            self.shortest, self.best_size, self.stale = length, size, 0
            return True
        if size > self.best_size + 0.05 and gain < -0.01 and not growing:  # it is fitting noise
            self.stale += _PATIENCE // 2
        # Directions of equal strength pay off only when most are in, and the outliers are clipped.
        elif gain < 0.02 and not ((growing or closing) and behind < 0.3):
            self.stale += 1
        return False
