"""Whether the descent is still getting anywhere, by a rough code length from a sample of errors."""

import math
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.solvers.tuning import FAR_BEHIND, LITTLE_GAIN, PARAMETER_COST, PATIENCE, RANK_MARGIN


@dataclass
class Progress:
    """Lengths are in nats for each entry, and sizes in parameters for each entry.

    `margin` is the factor by which a direction must beat noise. Structure that the model lacks
    looks like noise, so the margin falls while the code gets no shorter.
    """

    margin: float = RANK_MARGIN[1]
    length: float = math.inf
    gain: float = math.inf
    shortest: float = math.inf
    best_size: float = 0.0
    largest: float = 0.0
    clip: float = math.inf
    stale: int = 0

    @property
    def is_stalled(self) -> bool:
        return self.stale >= PATIENCE

    @property
    def is_level(self) -> bool:
        """Whether the last step gained little, and not because the model has grown into noise."""
        return self.gain < LITTLE_GAIN and self.length - self.shortest < FAR_BEHIND

    def record(self, errors: Array, size: float, next_size: float, clip: float) -> bool:
        """Take note of a model and its sorted errors; return whether it is the best so far."""
        # Outliers shift the mean logarithm of the errors, but do not dominate it.
        length = float(np.log(errors + errors[len(errors) // 4]).mean()) + PARAMETER_COST * size
        self.gain, behind, self.length = self.length - length, length - self.shortest, length
        closing, self.clip = clip < 0.95 * self.clip, clip
        if growing := next_size > 1.2 * self.largest:
            self.largest = next_size

        if self.gain > 5 * LITTLE_GAIN:
            self.margin = min(1.05 * self.margin, RANK_MARGIN[1])
        elif not growing and self.gain < LITTLE_GAIN and behind < 5 * LITTLE_GAIN:
            self.margin = max(0.88 * self.margin, RANK_MARGIN[0])

        if behind < -LITTLE_GAIN / 2:
            self.shortest, self.best_size, self.stale = length, size, 0
            return True
        if size > self.best_size + 0.05 and self.gain < -LITTLE_GAIN and not growing:
            self.stale += PATIENCE // 2  # it is fitting noise
        # Directions of equal strength pay off only when most are in, and the outliers are clipped.
        elif self.gain < 2 * LITTLE_GAIN and not ((growing or closing) and behind < FAR_BEHIND):
            self.stale += 1
        return False
