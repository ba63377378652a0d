"""How far to clip the residual and how far to step, slice by slice."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.linalg.products import squared
from pasd.linalg.tall import row_blocks
from pasd.solvers.tucker.descent.residual import SliceSums

_SPREAD = 0.27  # the mean square inside the clip, over its square; 1/3 if it is far too small
_NARROWEST = 0.3**2 * _SPREAD  # so no clip falls to less than 0.3 of what it was
_FLAT, _PER_CREST, _CONTRACTION = 2.0, 4.0, 0.4
_PRIOR = 30  # entries' worth of the overall figure, added to each slice's own
_PROFILE = 0.3, 1e8  # with no floor, a slice that is fitted well would come to dictate the fit


@dataclass(frozen=True)
class Clip:
    """The clip at an entry: `level` times one factor of `profiles` for each of its indices.

    Dividing slices by numbers changes no rank, so the model is fitted to the tensor divided by
    the profiles. There the errors are of one size, and a ruined slice has no weight.
    """

    level: float
    profiles: list[Array]

    def weights(self) -> list[Array]:
        first, *others = self.profiles
        return [1 / factor for factor in (self.level * first, *others)]

    def adapted(self, sums: Sequence[SliceSums], observed: Sequence[Array], least: float) -> "Clip":
        """Follow the errors that lie inside the clip, and widen it where too few do.

        This needs no share of outliers: it shrinks as fast as the errors do, and on Gaussian
        noise it rests near 1.2 deviations.
        """
        spread = float(sums[0].spread.sum() + _SPREAD) / float(sums[0].counted.sum() + 1)
        spread, profiles = max(spread, _NARROWEST), []
        for profile, mode, seen in zip(self.profiles, sums, observed, strict=True):
            own = np.maximum((mode.spread + _PRIOR * spread) / (mode.counted + _PRIOR), _NARROWEST)
            lack = (_expected_inside(mode, seen) + _PRIOR) / (mode.inside + _PRIOR)
            moved = profile * (own / spread) ** 0.4 * lack**0.5
            profiles.append(np.clip(moved / np.median(moved), *_PROFILE))
        return Clip(max(self.level * math.sqrt(spread / _SPREAD), least), profiles)


def headroom(bases: Sequence[Array], values: Sequence[Array], size: float) -> float:
    """How many times the model's root mean square step the clip must be, at the least.

    A model errs most at its peaks, and a peak that falls outside the clip stays there. So this
    grows with the crest factor, as if the largest slices all met. But outliers within the clip move
    a model of `size` parameters an entry by up to √size clips, and the steps must still shrink.
    """
    pairs = zip(bases, values, strict=True)
    energies = [np.hstack([squared(b[k]) @ own**2 for k in row_blocks(b)]) for b, own in pairs]
    crest = math.sqrt(math.prod(mode.max() / (mode.mean() + 1e-300) for mode in energies))
    return max(min(_PER_CREST * (crest - _FLAT), _CONTRACTION / math.sqrt(size)), 1)


def step_sizes(sums: Sequence[SliceSums], parameters: int) -> tuple[float, list[Array]]:
    """Newton's step, for the core and for each slice: one over the share inside the clip.

    It is damped by the parameters per entry, which measure how far the Hessian is from a multiple
    of the identity.
    """
    entries = math.prod(len(mode.inside) for mode in sums)
    inside, damping = float(sums[0].inside.sum()) / entries, parameters / entries
    shares = [mode.inside * len(mode.inside) / entries + damping for mode in sums]
    by_slice = [1 / np.clip(share, inside / 2 + 0.01, 1) for share in shares]
    return 1 / min(max(inside + damping, 0.05), 1), by_slice


def lagging(sums: Sequence[SliceSums], observed: Sequence[Array]) -> bool:
    """Whether some slice is mostly outside its clip, where it cannot pull on the model."""
    pairs = zip(sums, observed, strict=True)
    return any(np.any(2 * (mode.inside + 3) < _expected_inside(mode, seen)) for mode, seen in pairs)


def _expected_inside(mode: SliceSums, seen: Array) -> Array:
    expected: Array = seen * (mode.inside.sum() / seen.sum())
    return expected
