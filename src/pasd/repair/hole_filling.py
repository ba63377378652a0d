"""The filling of gaps, and of damage that has been found.

Every model that suits the axes is tried on gaps cut in the good data, and the real gaps get the
mixture that did best (stacking: Breiman 1996). The trial also shows whether that beats a guess.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from pasd._types import Array
from pasd.blocks.layout import Layout
from pasd.blocks.pieces import broadcast_part
from pasd.repair.lines import ordered_axes
from pasd.repair.markov_field import markov_kriging
from pasd.repair.power_transform import PowerTransform
from pasd.repair.proportional_fitting import fill_empty_slices, proportional_fill
from pasd.repair.spectral_field import spectral_kriging
from pasd.repair.tiles import REPAIRING, cut_tiles
from pasd.repair.trial_gaps import trial_gaps
from pasd.repair.tucker_fit import tucker_fit
from pasd.repair.windows import autoregressive_fill, empty_slices, smooth_fill

MIN_KNOWN = 50  # fewer entries cannot both make predictions and test them
_TRIAL_WINDOW = REPAIRING._replace(entries=2**18)
_ROUNDS = (4, 20)  # with hardly any gaps, and with half the entries missing
_FIBRES = 16  # for each entry of an ordered axis; from fewer, a learned basis is worse than cosines
_LOW_RANK = 12  # above this the spectral field does as well as Tucker's model, and costs less
_LEAST_SHARE = 0.1  # of a mixture; less is not worth a fit
_REWEIGHTINGS = 8
_GUESS_ERROR = 0.7  # of the error of one constant


def fill_holes(
    data: Array,
    guess: Array,
    good: Array,
    inside: Array,
    zero: Array,
    seed: int,
    poll: Callable[[], None],
) -> tuple[Array, bool]:
    """Return a value everywhere `inside`, from the `good` entries; and whether those are guesses.

    `data` has the range 1, and `guess` predicts its good entries. `zero` is the caller's 0, with
    length 1 along the axes that share one unit.
    """
    layout = Layout.of(data.shape)
    data, guess, good, inside, zero = (
        np.ascontiguousarray(layout.inward(x)) for x in (data, guess, good, inside, zero)
    )
    transform = PowerTransform.of(
        data, guess, good, tuple(n for n, k in enumerate(zero.shape) if k == 1)
    )
    transformed = transform.forward(data).astype(np.float32)
    smoothest, ordered = ordered_axes(np.where(good, transformed, np.nan), seed)
    ordered = [axis for axis in smoothest if axis in ordered]
    values, guessed = HoleFilling(transformed, transform, zero, inside, ordered, seed, poll).fill(
        good
    )
    return layout.outward(transform.inverse(values)), guessed


@dataclass(frozen=True)
class HoleFilling:
    """The models of gaps, for one tensor. The `ordered` axes are smoothest first.

    `data` has been transformed, so its good entries are positive and its variance is constant.
    """

    data: Array
    transform: PowerTransform
    zero: Array
    inside: Array
    ordered: Sequence[int]
    seed: int
    poll: Callable[[], None]

    def fill(self, good: Array) -> tuple[Array, bool]:
        window = self._trial_window(good)
        zero, origin = (broadcast_part(x, window) for x in (self.zero, self.transform.origin))
        part = replace(self, data=self.data[window], inside=self.inside[window], zero=zero)
        part = replace(part, transform=self.transform._replace(origin=origin))
        shares, guessed = part._cross_validate(good[window])
        guessed |= any(
            axis not in self.ordered and (empty & self.inside).any()
            for axis, empty in empty_slices(good).items()
        )
        return np.asarray(sum(self._fills(good, shares)), np.float32), guessed

    def _fills(self, known: Array, shares: Array) -> list[Array]:
        """Return each model's fill times its share: the local, the spectral and the Tucker one."""
        local = self._by_neighbours(known) if shares[:2].any() else self.data
        spectral = self._by_spectral_field(known, local) if shares[1] else local
        tucker = self._by_tucker(known) if shares[2] else local
        return [share * fill for share, fill in zip(shares, (local, spectral, tucker), strict=True)]

    def _trial_window(self, good: Array) -> tuple[slice, ...]:
        """Return the part that has the most of both gaps and detail."""

        def merit(window: tuple[slice, ...]) -> float:
            values = self.data[window][good[window]]
            gaps = np.count_nonzero(self.inside[window]) - len(values)
            return float((gaps + 1) * np.abs(np.diff(values)).sum() + 1e-9 * len(values))

        return max((tile.writes for tile in cut_tiles(good.shape, _TRIAL_WINDOW)), key=merit)

    def _cross_validate(self, good: Array) -> tuple[Array, bool]:
        """Return each model's share, and whether the mixture is little better than a guess."""
        trial = trial_gaps(good, self.inside & ~good, np.random.default_rng(self.seed))
        is_map = len(self.ordered) == good.ndim  # and cosines would add nothing to its field
        tried = np.array([1, good.ndim > 2 or not is_map, 1])
        if not 0 < trial.sum() < 0.9 * good.sum():  # the gaps are as large as all the data
            return np.eye(3)[tried[1]], True
        truth = self.data[trial].astype(float)
        errors = np.array([fill[trial] - truth for fill in self._fills(good & ~trial, tried)])
        shares = np.zeros(3)
        shares[tried > 0] = _stacking_weights(errors[tried > 0])
        constant_error = np.linalg.norm(truth - self.data[good].mean())
        return shares, bool(np.linalg.norm(shares @ errors) > _GUESS_ERROR * constant_error)

    def _by_neighbours(self, known: Array) -> Array:
        """Fill by the Markov field if there are maps, or else smoothly about each slice's level."""
        if len(self.ordered) > 1:
            return markov_kriging(self.data, known, self.inside, self.ordered[:2], self.poll)
        crude = proportional_fill(self.data, known, self.ordered)
        return np.asarray(crude + smooth_fill(self.data - crude, known, self.ordered))

    def _by_spectral_field(self, known: Array, start: Array) -> Array:
        shape, gaps = known.shape, self.inside & ~known
        stationary = {n for n in self.ordered if known.size < _FIBRES * shape[n] ** 2}
        stationary |= {int(np.argmax(shape)), *empty_slices(known)}  # too few fibres, or none
        # This field knows no domain: what lies outside is one more gap.
        start = smooth_fill(np.where(self.inside, start, start.mean()), self.inside, self.ordered)
        rounds = round(np.interp(gaps.sum() / self.inside.sum(), (0, 0.5), _ROUNDS))
        rounds //= 1 + (known.size > _TRIAL_WINDOW.entries)  # a larger draw teaches more
        return spectral_kriging(start, known, stationary, rounds, self.seed, self.poll)

    def _by_tucker(self, known: Array) -> Array:
        data = self.transform.inverse(self.data).astype(np.float32)  # a power would raise the rank
        fitted = tucker_fit(data, known, self.zero, self.seed, self.poll, _LOW_RANK)
        fitted = self.transform.forward(fill_empty_slices(fitted, known, self.ordered))
        for axis in self.ordered[:1]:  # so that the fill meets the readings at a gap's ends
            fitted += autoregressive_fill(self.data - fitted, known, axis)
        return fitted


def _stacking_weights(errors: Array) -> Array:
    """Return the weights, none negative and with sum 1, that give the least absolute error.

    Squared errors would leave the choice to the one or two worst holes.
    """
    from scipy.optimize import nnls

    errors = errors / (np.abs(errors[0]).sum() + 1e-30)
    weights = np.full(len(errors), 1 / len(errors))
    for _ in range(_REWEIGHTINGS):
        sizes = np.abs(weights @ errors)
        scaled = errors / np.sqrt(sizes + 0.1 * sizes.mean() + 1e-30)
        # Errors grow in proportion to the weights, so a soft sum gives the same proportions.
        design = np.vstack([scaled.T, np.ones(len(errors))])
        weights = nnls(design, np.append(np.zeros(len(sizes)), 1))[0]
        weights /= weights.sum()
    weights[weights < _LEAST_SHARE] = 0
    return np.asarray(weights / weights.sum())
