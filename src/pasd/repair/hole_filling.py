"""The filling of gaps, and of damage that has been found.

Gaps of the same shape are cut in the good data. Every model is tried on those, and the real gaps
get the mixture that did best. The trial also shows whether that is better than a guess.
"""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.gaussian_field import kriged
from pasd.repair.proportional_fitting import proportional_fill, with_empty_slices
from pasd.repair.tucker_fit import tucker_fit
from pasd.repair.windows import empty_slices, persistence, smooth_fill

_TRIAL_SHARE, _MIN_TRIAL = 0.06, 30
_ROUNDS = (4, 20)  # with hardly any gaps, and with half the entries missing
_LOW_RANK = 12  # above this the fields do as well as Tucker's model, and cost less
_LEAST_SHARE = 0.1  # of a mixture; less is not worth a fit
_REWEIGHTINGS = 8
_GUESS = 0.7  # of the error of one constant

Model = Callable[[Array], Array]  # from where the data may be used, to a value everywhere


class Fill(NamedTuple):
    values: Array
    guessed: bool


@dataclass(frozen=True)
class HoleFilling:
    """`data` is not negative, and its errors are alike at every level."""

    data: Array
    ordered: Sequence[int]
    seed: int
    poll: Callable[[], None]

    def fill(self, good: Array) -> Fill:
        # The longest axis has the fewest fibres from which to learn its own basis.
        longest = int(np.argmax(good.shape))
        choices = {frozenset({longest}), frozenset({longest, *self.ordered})}
        fields = [partial(self._by_field, axes) for axes in sorted(choices, key=len)]
        models: list[Model] = [*fields, self._by_tucker]

        trial = trial_gaps(good, np.random.default_rng(self.seed))
        shares, guessed = np.eye(len(models))[0], True
        if trial.sum() < good.sum() / 2:  # or else the gaps are as large as all the data
            truth = self.data[trial].astype(float)
            errors = np.array([model(good & ~trial)[trial] - truth for model in models])
            shares = _best_mixture(errors)
            spread = np.linalg.norm(truth - self.data[good].mean())
            guessed = bool(np.linalg.norm(shares @ errors) > _GUESS * spread)
        guessed |= any(axis not in self.ordered for axis in empty_slices(good))
        fills = (share * model(good) for share, model in zip(shares, models, strict=True) if share)
        return Fill(np.asarray(sum(fills), np.float32), guessed)

    def _by_field(self, stationary: frozenset[int], known: Array) -> Array:
        crude = proportional_fill(self.data, known, self.ordered)
        start = crude + smooth_fill(self.data - crude, known, self.ordered)
        rounds = round(np.interp(1 - known.mean(), (0, 0.5), _ROUNDS))
        stationary |= set(empty_slices(known))  # no basis can be learned for them
        return kriged(start, known, stationary, rounds, self.seed, self.poll)

    def _by_tucker(self, known: Array) -> Array:
        fitted = tucker_fit(self.data, known, self.seed, self.poll, _LOW_RANK)
        return with_empty_slices(fitted, known, self.ordered)


def trial_gaps(good: Array, rng: np.random.Generator) -> Array:
    """Good entries in random boxes, whose sides are the mean runs of the gaps along each axis."""
    cells = []
    for length, correlation in zip(good.shape, persistence(~good), strict=True):
        run = round(1 / np.clip(1 - correlation, 1 / length, 1))
        cells.append(np.arange(length) // run)
    grid = [cell[-1] + 1 for cell in cells]
    turns = rng.permutation(math.prod(grid)).reshape(grid)[np.ix_(*cells)]
    wanted = max(int(_TRIAL_SHARE * good.sum()), _MIN_TRIAL)
    return np.asarray(good & (turns <= np.partition(turns[good], wanted)[wanted]))


def _best_mixture(errors: Array) -> Array:
    """The weights, none negative and with sum 1, that give the least absolute error.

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
