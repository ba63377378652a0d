"""The iteration: predict each entry from the others, judge it, and predict again."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.repair.outlier_model import (
    ScaleModel,
    crowded,
    influence,
    log_likelihood,
    scale_cues,
    trust_in,
)
from pasd.repair.stencil import Stencil
from pasd.repair.wiener_filter import low_rank_prediction
from pasd.repair.windows import box_sum

_MAX_PASSES = 100
_OPENING_PASSES = 4  # enough to predict well, and too few to have fitted a patch of noise
_MIN_PASSES = 8
_CLOSING_PASSES = 3  # with the held-out entries back in, and every fitted number frozen
_STEADY = 0.8
_SETTLED = 0.05
_HELD_SHARE, _HELD_COUNTS = 0.04, (200, 16_000)
_FIRST_SHARE, _FIRST_VARIANCE = 0.05, 0.1  # lenient, since good entries once doubted stay so
_DAMPING, _DEEP_DAMPING = 0.7, 0.5
# If the noise level falls any faster, the low-rank fit absorbs its own mistakes. That matters
# less where the neighbours do most of the predicting.
_COOLING, _FAST_COOLING = 0.65, 0.5
_MAX_UNSURE = 0.8
_MAX_ECHO = 0.7
_MAX_BLEND, _MOSTLY = 0.75, 0.6
# Accepted damage hides itself by bending the fit, so the passes are stricter than the verdict.
_TAIL, _SUSPICION = 5, 1.7
_HEAVY_TAIL, _LIGHT_TAIL = 3, 15
_HOPELESS = 0.045
_PRECISION = 1e-13  # a variance that single precision cannot tell from zero


class Verdict(NamedTuple):
    """Each entry's expected true value, and the probability that it was good."""

    estimate: Array
    trust: Array
    n_iter: int
    settled: bool
    judged: bool
    guessed: bool = False


class Passes:
    """The state of the repair of one array, whose range is about 1 and whose median is near 0."""

    def __init__(
        self,
        data: Array,
        known: Array,
        flat: Array,
        axes: Sequence[int],
        resolution: Array,
        seed: int,
        watch: Callable[[int], None],
    ) -> None:
        """`data` holds a first guess where it is not `known`, and is good where it is `flat`.

        `axes` are smoothest first, and `watch` is called with the count after each pass.
        """
        self._data, self._known = data, known.astype(np.float32)
        self._suspect, self._watch = (~flat).astype(np.float32), watch
        self._resolution = resolution
        self._held = _held_out(known, seed)
        self._stencil = Stencil(data.shape, axes, self._held)
        self._scale = ScaleModel(_TAIL, _FIRST_SHARE)
        # Neighbours alone lock in mistakes, and oscillate deep in a hole; in thin gaps they cannot.
        deep = box_sum(self._known, 1) < known.ndim
        self._most_blend = np.where(known | deep, _MAX_BLEND, 1).astype(np.float32)
        self._damping = np.where(deep, _DEEP_DAMPING, _DAMPING).astype(np.float32)
        self._blend, self._noise = np.zeros_like(data), 0.0
        self._n_iter = 0

        centre = float(np.median(data.take(self._held)))
        self.guess = np.where(known, centre, data)
        self._residual = data - self.guess
        self._variance = np.full_like(data, _FIRST_VARIANCE)
        self._trust = self._belief(1, _TAIL)

    def noisy_patches(self) -> Array:
        """Make the opening passes, and find the areas that hold nothing but noise."""
        for _ in range(_OPENING_PASSES):
            self._step(learn=True)
        crowd = crowded(self._residual * self._suspect, self._trust, self._resolution)
        return crowd & (self._suspect > 0)

    def finish(self) -> Verdict:
        settled = False
        while not settled and self._n_iter < _MAX_PASSES - _CLOSING_PASSES:
            settled = self._step(learn=True) and self._n_iter >= _MIN_PASSES
        # Where even the best predictions miss widely, good entries look just like damage.
        close = np.quantile(np.abs(self._residual.take(self._held)), 0.25)
        judged = bool(max(close, self._resolution.min() / 4) < _HOPELESS)
        for _ in range(_CLOSING_PASSES):
            self._step(learn=False)
        trust = self._belief(1, self._verdict_tail()) if judged else self._known
        estimate = self.guess + trust * (self._data - self.guess)
        return Verdict(estimate, trust, self._n_iter, settled, judged)

    def _verdict_tail(self) -> int:
        """Sharp detail needs a heavier tail than the passes use, and plain noise does not."""
        residual, variance = self._residual.take(self._held), self._variance.take(self._held)
        heavy, light = (
            log_likelihood(residual.astype(float), variance.astype(float), self._scale.odds, tail)
            for tail in (_HEAVY_TAIL, _LIGHT_TAIL)
        )
        return _HEAVY_TAIL if heavy > light else _TAIL

    def _belief(self, suspicion: float, tail: int) -> Array:
        odds = suspicion * self._scale.odds * self._suspect
        trust: Array = self._known * trust_in(self._residual, self._variance, odds, tail)
        return trust

    def _step(self, learn: bool) -> bool:
        """One pass; whether it changed little."""
        trust = self._trust.copy()
        if learn:
            trust.put(self._held, 0)
        misfit = self._data - self.guess
        cleaned = self.guess + trust * misfit

        noise_before = self._noise
        low_rank = self._from_low_rank(trust, misfit)
        prediction = self._with_neighbours(low_rank, cleaned, learn)

        # Doubted neighbours were filled in from this entry, and echo it back in its prediction.
        echo = self._stencil.apply(self._stencil.padded(1 - trust), self._stencil.weights**2)
        echo = np.minimum(self._blend**2 * echo, _MAX_ECHO)
        self._residual = self._data - prediction + echo / (1 - echo) * (cleaned - prediction)
        move = (prediction - self.guess) * (self._damping if self._n_iter else 1)
        self.guess += move
        self._n_iter += 1
        self._judge(trust, echo, learn)
        self._watch(self._n_iter)

        gaps = 1 - self._known
        moved, expected = np.vdot(gaps * move, move), np.vdot(gaps, self._variance + 1e-8)
        return self._noise > _STEADY * noise_before and bool(moved <= _SETTLED * expected)

    def _from_low_rank(self, trust: Array, misfit: Array) -> Array:
        """The low-rank prediction, at a noise level that falls from pass to pass.

        As in expectation propagation, the filter gets the cleaned data with its own last
        prediction divided out, which leaves roughly the truth plus white noise.
        """
        prior = 2 * float(self._variance.mean())
        posterior = float(np.mean((1 - trust) * (2 * self._variance + trust * misfit**2)))
        unsure = min(posterior / prior, _MAX_UNSURE)
        wanted = max(prior * unsure / (1 - unsure), _PRECISION)
        cooling = _FAST_COOLING if self._blend.min() > _MOSTLY else _COOLING
        self._noise = max(wanted, cooling * self._noise)
        pseudo = self.guess + trust * misfit / (1 - unsure)
        return low_rank_prediction(pseudo, self._noise)

    def _with_neighbours(self, low_rank: Array, cleaned: Array, learn: bool) -> Array:
        """The blend of the two predictions that does best on the held-out entries."""
        held, stencil = self._held, self._stencil
        padded = stencil.padded(cleaned)
        targets = self._data.take(held)
        robust = influence(self._residual.take(held), self._variance.take(held), _TAIL)
        importance = (self._trust.take(held) * robust).astype(float)
        if learn:
            stencil.fit(padded, targets, importance)
        gap = stencil.apply(padded, stencil.weights) - low_rank
        if learn:
            pull = importance * gap.take(held)
            best = pull @ (targets - low_rank.take(held)) / (pull @ gap.take(held) + 1e-30)
            self._blend = np.minimum(self._most_blend, max(float(best), 0))
        prediction: Array = np.clip(low_rank + self._blend * gap, -2, 2)
        return prediction

    def _judge(self, trust: Array, echo: Array, learn: bool) -> None:
        residual, held = self._residual, self._held
        sizes = np.abs(residual) * np.sqrt(influence(residual, self._variance, _TAIL))
        cues, floor = scale_cues(sizes, trust)
        cues.append(np.log(1 - echo))
        least = np.maximum(self._resolution**2 / 4, max(floor, _PRECISION))
        if learn:
            sampled = [cue.take(held) for cue in cues]
            self._scale.fit(
                sampled,
                residual.take(held),
                self._variance.take(held),
                self._suspect.take(held),
                np.broadcast_to(least, residual.shape).flat[held],
            )
        self._variance = self._scale.variance(cues, least)
        self._trust = self._belief(_SUSPICION, _TAIL)


def _held_out(known: Array, seed: int) -> Array:
    """The flat positions at which everything is fitted, since no prediction has seen them."""
    positions = np.flatnonzero(known)
    count = min(int(np.clip(_HELD_SHARE * len(positions), *_HELD_COUNTS)), len(positions) // 4)
    return np.sort(np.random.default_rng(seed).choice(positions, count, replace=False))
