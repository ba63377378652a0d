"""The repair of one tile: the passes, and then other models where the passes are weak."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from pasd._types import Array
from pasd.repair.hole_filling import deep_holes, measured_mixtures
from pasd.repair.passes import Passes, Verdict
from pasd.repair.proportional_fitting import proportional_fill, with_empty_slices
from pasd.repair.tucker_fit import SMALL, agrees, made_exact, tucker_fit
from pasd.repair.windows import smooth_fill

MIN_KNOWN = 50  # fewer entries cannot both make predictions and test them
KEPT = 0.7  # an entry is kept if it is at least this likely to be good
_MOSTLY = 0.5


@dataclass(frozen=True)
class Mending:
    """A tile in the units of `Passes`, in which the caller's 0 has become `zero`."""

    data: Array
    flat: Array
    smoothest: Sequence[int]
    ordered: Sequence[int]
    resolution: float
    zero: float
    seed: int
    watch: Callable[[int], None]

    def verdict(self, known: Array, observed: Array) -> Verdict:
        """What is `observed` but not `known` has already been found to be damaged."""
        passes = self._start(self.data, known)
        calm = known & ~passes.noisy_patches()
        if MIN_KNOWN <= calm.sum() < known.sum():
            known, passes = calm, self._start(smooth_fill(self.data, calm, self.ordered), calm)
        verdict = passes.finish()

        # A large tile nearly always has some suspect line or patch, which is not worth a trial.
        kinds = deep_holes(known if self.data.size <= SMALL else observed)
        good = verdict.trust >= KEPT
        if kinds and good.sum() >= 2 * MIN_KNOWN:
            verdict = self._with_holes_filled(verdict, known, kinds)
        cheap = self.data.ndim == 2 or self.data.size <= SMALL
        if cheap and not good.all() and agrees(self.data, passes.guess, good & ~self.flat):
            fitted = self._by_tucker(known)
            if agrees(self.data, fitted, good & ~self.flat):
                return made_exact(verdict, self.data, known, fitted)
        return verdict

    def _with_holes_filled(self, verdict: Verdict, known: Array, kinds: list[Array]) -> Verdict:
        good = verdict.trust >= KEPT
        fillers = self._by_passes, self._by_tucker, self._by_proportion
        mixtures = measured_mixtures(self.data, good, kinds, fillers, self.seed)
        crude = self._by_proportion(good)
        joint = self._by_tucker(good) if any(mixture[1] for mixture in mixtures) else crude

        estimate, holes = verdict.estimate.copy(), np.zeros_like(known)
        own = np.ones_like(estimate)
        for kind, mixture in zip(kinds, mixtures, strict=True):
            here = kind & ~known & ~holes
            estimate[here] = mixture @ [fill[here] for fill in (verdict.estimate, joint, crude)]
            own[here] = mixture[0]
            holes |= here
        least = float(self.data[good].min())
        if least > self.zero:  # in positive data, a fill near or below zero has gone astray
            estimate = np.where(holes & (estimate < (least + self.zero) / 2), crude, estimate)
        if own[holes].mean() > _MOSTLY and verdict.settled:
            return verdict._replace(estimate=estimate)
        # Poor fills have misled the passes about the other entries too.
        return self._start(np.where(holes, estimate, self.data), known, holes).finish()

    def _by_passes(self, known: Array) -> Array:
        return self._start(smooth_fill(self.data, known, self.ordered), known).finish().estimate

    def _by_tucker(self, known: Array) -> Array:
        fitted = tucker_fit(self.data, known, self.zero, self.seed, lambda: self.watch(0))
        return with_empty_slices(fitted, known, self.ordered)

    def _by_proportion(self, known: Array) -> Array:
        return proportional_fill(self.data, known, self.ordered)

    def _start(self, data: Array, known: Array, fixed: Array | bool = False) -> Passes:
        return Passes(
            data, known, self.flat, fixed, self.smoothest, self.resolution, self.seed, self.watch
        )
