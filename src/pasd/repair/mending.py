"""The repair of one tile: the passes find the damage, and other models fill what they cannot."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.repair.hole_filling import HoleFilling
from pasd.repair.normalisation import SliceUnits
from pasd.repair.passes import Map, Passes, Verdict
from pasd.repair.pixels import damaged_pixels
from pasd.repair.power_law import PowerLaw
from pasd.repair.proportional_fitting import with_empty_slices
from pasd.repair.tucker_fit import SMALL, agrees, made_exact, tucker_fit
from pasd.repair.windows import smooth_fill

MIN_KNOWN = 50  # fewer entries cannot both make predictions and test them
KEPT = 0.7  # an entry is kept if it is at least this likely to be good
_FAR = 10  # from a zero this many ranges away, single precision would lose the detail
_FEW = 0.01


@dataclass(frozen=True)
class Mending:
    """A tile, normalised from these `units`."""

    data: Array
    flat: Array
    smoothest: Sequence[int]
    ordered: Sequence[int]
    units: SliceUnits
    seed: int
    watch: Callable[[int], None]
    spread: Map

    def verdict(self, known: Array) -> Verdict:
        step = float(self.units.resolution.min())
        lost = damaged_pixels(self.data, known, self.ordered, step, self.seed, self._poll)
        known = known & ~(lost & ~self.flat)
        passes = self._start(known)
        calm = known & ~passes.noisy_patches()
        if MIN_KNOWN <= np.count_nonzero(calm) < np.count_nonzero(known):
            known, passes = calm, self._start(calm)
        verdict, guess = passes.finish(), passes.guess

        good = verdict.trust >= KEPT
        if np.count_nonzero(good) >= 2 * MIN_KNOWN and not self._bridged(known):
            law = PowerLaw.of(self.data, guess, good, self.units.shared_axes)
            evened = law.forward(self.data)
            filling = HoleFilling(evened, self.smoothest, self.ordered, self.seed, self._poll)
            fill = filling.fill(good)
            values = law.back(fill.values)
            estimate = values + verdict.trust * (self.data - values)
            verdict = verdict._replace(estimate=estimate, guessed=fill.guessed)
        cheap = self.data.ndim == 2 or self.data.size <= SMALL
        if cheap and not good.all() and agrees(self.data, guess, good & ~self.flat):
            fitted = self._by_tucker(known)
            if agrees(self.data, fitted, good & ~self.flat):
                return made_exact(verdict, self.data, known, fitted)
        return verdict

    def _bridged(self, known: Array) -> bool:
        """Whether the holes are few, and each lies between two neighbours, as suits the passes."""
        if known.all():
            return True
        bridged = known.copy()
        for axis in self.ordered:
            sides = np.moveaxis(known, axis, 0)
            sides = np.concatenate([sides[1:2], sides, sides[-2:-1]])
            np.moveaxis(bridged, axis, 0)[...] |= sides[2:] & sides[:-2]
        return bool(bridged.all() and known.mean() > 1 - _FEW)

    def _by_tucker(self, known: Array) -> Array:
        """It is fitted about the data's own zero, which saves a rank."""
        zero = np.where(np.abs(self.units.zero) < _FAR, self.units.zero, 0).astype(np.float32)
        fitted = tucker_fit(self.data - zero, known, self.seed, self._poll) + zero
        return with_empty_slices(fitted, known, self.ordered)

    def _poll(self) -> None:
        self.watch(0)

    def _start(self, known: Array) -> Passes:
        data = smooth_fill(self.data, known, self.ordered)
        steps = self.units.resolution.astype(np.float32)
        return Passes(
            data, known, self.flat, self.smoothest, steps, self.seed, self.watch, self.spread
        )
