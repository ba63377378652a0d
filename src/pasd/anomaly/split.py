"""The parts of a decomposition as the tests read them: by piece, and in units of the noise."""

from dataclasses import dataclass, replace
from typing import Any, Self

import numpy as np

from pasd._types import Array
from pasd.blocks.ondisk import is_lazy
from pasd.blocks.pieces import Grid, taken
from pasd.solvers.noise_profile import NoiseProfile

AxisGroup = tuple[int, ...]
_LARGEST_ERROR = 1e30  # deviations; fourth powers of it can still be summed


@dataclass(frozen=True, kw_only=True, eq=False)
class Split:
    """The parts, lazy or not. Without a `profile`, every entry has the deviation `level`.

    An `exact` split has no noise, and its `level` bounds the numerical error.
    """

    low_rank: Any
    sparse: Any
    noise: Any
    observed: Any
    level: float
    exact: bool
    profile: NoiseProfile | None

    @property
    def shape(self) -> tuple[int, ...]:
        return tuple(self.low_rank.shape)

    @property
    def lazy(self) -> bool:
        return is_lazy(self.low_rank)

    def at(self, grid: Grid) -> Self:
        return replace(
            self,
            low_rank=taken(self.low_rank, grid),
            sparse=taken(self.sparse, grid),
            noise=taken(self.noise, grid),
            observed=None if self.observed is None else taken(self.observed, grid),
            profile=self.profile_at(grid),
        )

    def profile_at(self, grid: Grid) -> NoiseProfile | None:
        def cut(by_axis: list[Array]) -> list[Array]:
            return [factors[part] for factors, part in zip(by_axis, grid, strict=True)]

        whole = self.profile
        return whole and whole._replace(scales=cut(whole.scales), sizes=cut(whole.sizes))

    def seen(self) -> Any:
        return np.ones_like(self.low_rank, dtype=bool) if self.observed is None else self.observed

    def deviations(self) -> Any:
        if self.profile:
            return self.profile.of(self.low_rank).astype(float)
        return np.full_like(self.low_rank.real, self.level, dtype=float)

    def errors(self) -> Any:
        """Return each entry's distance from the low-rank part, in deviations; 0 if missing."""
        distances = abs(self.sparse + self.noise).astype(float)
        least = np.maximum(distances / _LARGEST_ERROR, np.finfo(float).tiny)
        return distances / np.maximum(self.deviations(), least)
