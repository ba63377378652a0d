"""A variance-stabilising power transform, such as the square root for counts."""

from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.robust.sampling import thinned

_MARGIN = 0.01  # of the range, between the origin and the least value
_LEAST_POWER = 0.25
_SAMPLE = 100_000


class PowerTransform(NamedTuple):
    """y ↦ (y − origin) ** power."""

    origin: Array
    power: float

    @classmethod
    def of(cls, data: Array, guess: Array, good: Array, shared: tuple[int, ...]) -> Self:
        """Fit the power: if errors grow as the level to the power b, it is 1 − b.

        The origin, like the units, is the same along the `shared` axes.
        """
        origin = data.min(shared, keepdims=True, where=good, initial=data.max()) - _MARGIN
        levels = np.log(thinned(np.maximum(guess - origin, _MARGIN)[good], _SAMPLE))
        errors = thinned(np.abs(data - guess)[good], _SAMPLE)
        # Means by level, since the logarithm of a single error may be as low as it likes.
        groups = np.array_split(np.argsort(levels), 10)
        x = np.array([levels[group].mean() for group in groups])
        y = np.log([errors[group].mean() + 1e-9 for group in groups])
        slope = np.dot(x - x.mean(), y) / (np.sum((x - x.mean()) ** 2) + 0.1)
        return cls(origin, float(np.clip(1 - slope, _LEAST_POWER, 1)))

    def forward(self, data: Array) -> Array:
        return _signed_power(data - self.origin, self.power)

    def inverse(self, transformed: Array) -> Array:
        return np.asarray(_signed_power(transformed, 1 / self.power) + self.origin)


def _signed_power(values: Array, power: float) -> Array:
    """Return sign(x) |x|^power. A fill may lie below the origin, if the least value was lost."""
    return np.asarray(np.copysign(np.abs(values) ** power, values))
