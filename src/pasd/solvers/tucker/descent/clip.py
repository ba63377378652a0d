"""The scale τ of the descent's M-estimator, and its step sizes, slice by slice."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.products import squared
from pasd.linalg.tall import row_blocks
from pasd.solvers.tucker.descent.residual import SliceSums
from pasd.solvers.tuning import CLIP_PRIOR, CLIP_PROFILE, CLIP_SPREAD, FASTEST_FALL


class Clip(NamedTuple):
    """The clip τ at an entry is `level` times one factor of `profiles` for each of its indices.

    Dividing slices by numbers changes no rank, so the model is fitted to the tensor divided by
    the profiles. There the errors are of one size, and a ruined slice has no weight.
    """

    level: float
    profiles: list[Array]

    def weights(self) -> list[Array]:
        """Return the factors of 1/τ."""
        first, *others = self.profiles
        return [1 / factor for factor in (self.level * first, *others)]

    def adapted(self, sums: Sequence[SliceSums], observed: Sequence[Array], least: float) -> "Clip":
        """Return a clip that follows the errors inside this one, and widens where too few are.

        This needs no share of outliers: it shrinks as fast as the errors do, and on Gaussian
        noise it rests near 1.2 deviations.
        """
        narrowest = FASTEST_FALL**2 * CLIP_SPREAD
        spread = float(sums[0].spread.sum() + CLIP_SPREAD) / float(sums[0].nonzero.sum() + 1)
        spread, profiles = max(spread, narrowest), []
        for profile, mode, seen in zip(self.profiles, sums, observed, strict=True):
            own = (mode.spread + CLIP_PRIOR * spread) / (mode.nonzero + CLIP_PRIOR)
            lack = (_expected_inside(mode, seen) + CLIP_PRIOR) / (mode.inside + CLIP_PRIOR)
            moved = profile * (np.maximum(own, narrowest) / spread) ** 0.4 * lack**0.5
            profiles.append(np.clip(moved / np.median(moved), *CLIP_PROFILE))
        return Clip(max(self.level * math.sqrt(spread / CLIP_SPREAD), least), profiles)


def crest_margin(bases: Sequence[Array], values: Sequence[Array], size: float) -> float:
    """Return how many times the model's root mean square step the clip must be, at the least.

    A model errs most at its peaks, and a peak that falls outside the clip stays there. So this
    grows with the crest factor, as if the largest slices all met. But outliers within the clip move
    a model of `size` parameters an entry by up to √size clips, and the steps must still shrink.
    """
    pairs = zip(bases, values, strict=True)
    energies = [np.hstack([squared(b[k]) @ own**2 for k in row_blocks(b)]) for b, own in pairs]
    crest = math.sqrt(math.prod(mode.max() / (mode.mean() + 1e-300) for mode in energies))
    return max(min(4 * (crest - 2), 0.4 / math.sqrt(size)), 1)


def step_sizes(sums: Sequence[SliceSums], parameters: int) -> tuple[float, list[Array]]:
    """Return Newton's step for the core, and for each slice: one over the share inside the clip.

    It is damped by the parameters per entry, which measure how far the Hessian is from a multiple
    of the identity.
    """
    entries = math.prod(len(mode.inside) for mode in sums)
    inside, damping = float(sums[0].inside.sum()) / entries, parameters / entries
    shares = [mode.inside * len(mode.inside) / entries + damping for mode in sums]
    by_slice = [1 / np.clip(share, inside / 2 + 0.01, 1) for share in shares]
    return 1 / min(max(inside + damping, 0.05), 1), by_slice


def has_lost_slices(sums: Sequence[SliceSums], observed: Sequence[Array]) -> bool:
    """Return whether some slice is mostly outside its clip, where it cannot move the model."""
    pairs = zip(sums, observed, strict=True)
    return any(np.any(2 * (mode.inside + 3) < _expected_inside(mode, seen)) for mode, seen in pairs)


def _expected_inside(mode: SliceSums, seen: Array) -> Array:
    return np.asarray(seen * (mode.inside.sum() / seen.sum()))
