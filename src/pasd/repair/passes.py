"""The iteration: predict each entry from the others, judge it, and predict again.

A full pass renews everything. Where the neighbours do most of the predicting, every other pass is
light: it keeps the low-rank prediction, the weights, the echo and the scales, which cost the most.
"""

from collections.abc import Callable, Iterable, Sequence
from functools import partial
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.compiling import kernel
from pasd.repair.noise_patches import noise_patches
from pasd.repair.outcome import Outcome
from pasd.repair.scale_model import ScaleModel, write_cues
from pasd.repair.stencil import Stencil
from pasd.repair.wiener_filter import low_rank_prediction, signal_basis
from pasd.repair.windows import box_sum
from pasd.robust.mixture import good_probability, log_likelihood, student_weight, weighted_sizes

_MAX_PASSES = 100
_OPENING_PASSES = 4  # enough to predict well, and too few to have fitted a patch of noise
_MIN_PASSES = 8
_CLOSING_PASSES = 3  # with the held-out entries back in, and every fitted number frozen
_STEADY = 0.8
_LEAST_GAIN = 0.15  # in the mean log variance
_SETTLED = 0.05
_CLEAN = 1e-3  # a share of damage that is too small to mislead the fit
_SURE = 0.9  # if every entry is this likely to be good, the closing passes have nothing to mend
_HELD_SHARE, _HELD_COUNTS = 0.04, (2000, 8000)
_FIRST_SHARE, _FIRST_VARIANCE = 0.05, 0.1  # lenient, since good entries once doubted stay so
# If the noise level falls any faster, the low-rank fit absorbs its own mistakes. That matters
# less where the neighbours do the predicting, and not at all where nothing is filled in.
_COOLING, _FAST_COOLING, _FASTEST_COOLING, _CLEAN_COOLING = 0.65, 0.5, 0.25, 0.1
_MUCH, _MOSTLY, _MAX_BLEND = 0.4, 0.6, 0.75  # shares of the neighbours in the prediction
_MAX_UNSURE = 0.8
# Accepted damage hides itself by bending the fit, so the passes are stricter than the verdict.
_TAIL, _SUSPICION = 5, 1.7
_HEAVY_TAIL, _LIGHT_TAIL = 3, 15
_HOPELESS = 0.045
_PRECISION = 1e-13  # a variance that single precision cannot tell from zero
# In a kernel, a plain number would mean double precision.
_DAMPING, _DEEP_DAMPING = np.float32(0.7), np.float32(0.5)
_MAX_ECHO = np.float32(0.7)
_ONE, _FARTHEST = np.float32(1), np.float32(2)

Map = Callable[[Callable[[int], Array], Iterable[int]], Iterable[Array]]


class Verdict(NamedTuple):
    """Each entry's expected true value, and the probability that it was good."""

    estimate: Array
    trust: Array
    outcome: Outcome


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
        spread: Map = map,
    ) -> None:
        """`data` holds a first guess where it is not `known`, and is good where it is `flat`.

        `axes` are smoothest first, and `watch` is called with the count after each pass. `spread`
        may share out work among threads.
        """
        data, known = np.ascontiguousarray(data, np.float32), np.ascontiguousarray(known)
        self._data, self._known, self._suspect = data, known, np.ascontiguousarray(~flat)
        self._watch, self._spread = watch, spread
        self._resolution = resolution
        self._held = _held_out(known, seed)
        self._stencil = Stencil(data.shape, axes, self._held)
        self._scale = ScaleModel(_TAIL, _FIRST_SHARE)
        self._gaps = np.flatnonzero(~known)
        self._deep = box_sum(known.astype(np.float32), 1) < known.ndim
        self._cues = np.empty((data.ndim + 3, *data.shape), np.float32)
        self._low_rank, self._move = data, np.zeros(len(self._gaps), np.float32)
        self._echo: Array  # from the first pass, which is full
        self._blend = self._noise = 0.0
        self._n_iter, self._opened = 0, False

        centre = float(np.median(data.take(self._held)))
        self.guess = np.where(known, centre, data)
        self._residual = data - self.guess
        self._variance = np.full_like(data, _FIRST_VARIANCE)
        self._trust = self._belief(1, _TAIL)

    def noisy_patches(self) -> tuple[Array, Array]:
        """Make the opening passes, and find the areas of pure noise, and their rims."""
        for _ in range(_OPENING_PASSES):
            self._learn()
        return noise_patches(self._residual * self._suspect, self._known, self._resolution)

    def finish(self) -> Verdict:
        settled = False
        while not settled and self._n_iter < _MAX_PASSES - _CLOSING_PASSES:
            self._opened = self._n_iter >= _OPENING_PASSES
            settled = self._learn() and (self._n_iter >= _MIN_PASSES or self._is_clean())
        # Where even the best predictions miss widely, good entries look just like damage.
        close = np.quantile(np.abs(self._residual.take(self._held)), 0.25)
        judged = bool(max(close, self._resolution.min() / 4) < _HOPELESS)
        untouched = self._is_clean() and self._belief(1, self._verdict_tail()).min() > _SURE
        for count in range(0 if untouched else _CLOSING_PASSES):
            self._pass(learn=False, full=count % 2 == 0 or self._blend < _MUCH)
        trust = self._belief(1, self._verdict_tail()) if judged else self._known.astype(np.float32)
        estimate = self.guess + trust * (self._data - self.guess)
        return Verdict(estimate, trust, Outcome(self._n_iter, not settled, not judged))

    def _verdict_tail(self) -> int:
        """Sharp detail needs a heavier tail than the passes use, and plain noise does not."""
        residual, variance = self._residual.take(self._held), self._variance.take(self._held)
        heavy, light = (
            log_likelihood(residual, variance, self._scale.odds, tail)
            for tail in (_HEAVY_TAIL, _LIGHT_TAIL)
        )
        return _HEAVY_TAIL if heavy > light else _TAIL

    def _belief(self, suspicion: float, tail: int) -> Array:
        odds = suspicion * self._scale.odds
        trust = good_probability(self._residual, self._variance, odds, self._suspect, tail)
        trust.put(self._gaps, 0)
        return trust

    def _is_clean(self) -> bool:
        return self._scale.share < _CLEAN and not len(self._gaps)

    def _learn(self) -> bool:
        """One pass without the held-out entries; whether another would change little."""
        gaps, noise, level = self._gaps, self._noise, self._log_variance()
        fills = self.guess.take(gaps)
        # Later on, passes of two kinds would keep the fills swinging between them.
        full = self._n_iter % 2 == 1 or self._n_iter >= _MIN_PASSES or self._blend <= _MAX_BLEND
        self._pass(learn=True, full=full)

        # Until the noise level is as low as the residuals, they may hide another component.
        gain = level - self._log_variance()
        spent = gain < _LEAST_GAIN and np.log(self._noise) < self._log_variance()
        move = self.guess.take(gaps) - fills
        if self._n_iter > _MIN_PASSES and np.dot(move, self._move) < 0:  # the fills swing
            move /= 2
            self.guess.put(gaps, fills + move)
        self._move = move
        still = np.dot(move, move) <= _SETTLED * np.sum(self._variance.take(gaps) + 1e-8)
        return bool(full and still and (spent or self._noise > _STEADY * noise))

    def _log_variance(self) -> float:
        return float(np.log(self._variance.take(self._held)).mean())

    def _pass(self, learn: bool, full: bool) -> None:
        held, trust, stencil = self._held, self._trust, self._stencil
        robust = student_weight(self._residual.take(held) ** 2 / self._variance.take(held), _TAIL)
        importance = trust.take(held) * robust
        if learn:
            trust.put(held, 0)
        cleaned = np.empty_like(trust)
        unsure = self._cool(*_clean(*_flat(self._data, self.guess, trust, self._variance, cleaned)))
        if full:
            self._low_rank = self._from_low_rank(cleaned, unsure)

        padded = stencil.padded(cleaned)
        if learn and full:
            stencil.fit(padded, self._data.take(held), importance)
        nearby = stencil.predict(padded)
        if full:
            self._echo = stencil.echo(1 - trust)
        if learn and full:
            self._blend = self._best_blend(nearby, importance)
        given = _flat(self._data, cleaned, self._low_rank, nearby, self._known, self._deep)
        renewed = _flat(self.guess, self._residual, self._cues[-1])
        _advance(np.float32(self._blend), not self._n_iter, self._echo.ravel(), *given, *renewed)

        if full:
            self._variance = self._renewed_variance(trust, learn)
        self._trust = self._belief(_SUSPICION, _TAIL)
        self._n_iter += 1
        self._watch(self._n_iter)

    def _cool(self, prior: float, posterior: float) -> float:
        """Lower the filter's noise level. Returns the share of the prior variance that is left."""
        unsure = min(posterior / prior, _MAX_UNSURE)
        cooling = _FAST_COOLING if self._blend > _MOSTLY else _COOLING
        if self._opened and self._is_clean():  # any sooner, a patch of noise would be fitted
            cooling = _CLEAN_COOLING
        elif self._opened and self._blend > _MAX_BLEND:
            cooling = _FASTEST_COOLING
        self._noise = max(prior * unsure / (1 - unsure), cooling * self._noise, _PRECISION)
        return unsure

    def _from_low_rank(self, cleaned: Array, unsure: float) -> Array:
        """As in expectation propagation, the filter's own last prediction is first divided out.

        That leaves roughly the truth plus white noise.
        """
        pseudo = np.empty_like(cleaned)
        _extrapolate(np.float32(1 / (1 - unsure)), *_flat(self.guess, cleaned, pseudo))
        bases = self._spread(partial(signal_basis, pseudo, self._noise), range(pseudo.ndim))
        return low_rank_prediction(pseudo, list(bases), self._noise)

    def _best_blend(self, nearby: Array, importance: Array) -> float:
        """The neighbours' share that does best on the held-out entries."""
        base = self._low_rank.take(self._held).astype(float)
        gap, miss = nearby.take(self._held) - base, self._data.take(self._held) - base
        return max(float((importance * gap) @ miss / ((importance * gap) @ gap + 1e-30)), 0)

    def _renewed_variance(self, trust: Array, learn: bool) -> Array:
        residual, held, cues = self._residual, self._held, self._cues
        sizes = weighted_sizes(residual, self._variance, trust, _TAIL)
        floor = write_cues(sizes, trust, cues[:-1])
        least = np.maximum(self._resolution**2 / 4, max(floor, _PRECISION))
        if learn:
            self._scale.fit(
                cues.reshape(len(cues), -1).take(held, axis=1),
                residual.take(held),
                self._variance.take(held),
                self._suspect.take(held),
                np.broadcast_to(least, residual.shape).flat[held],
            )
        return self._scale.variance(cues, least)


def _flat(*arrays: Array) -> list[Array]:
    return [array.ravel() for array in arrays]


@kernel
def _clean(
    data: Array, guess: Array, trust: Array, variance: Array, out: Array
) -> tuple[float, float]:
    """Write p + t (y − p). Returns the mean variance of the truth before and after seeing y."""
    prior = posterior = np.float32(0)
    for i in range(len(data)):
        misfit, spread = data[i] - guess[i], variance[i] + variance[i]
        out[i] = guess[i] + trust[i] * misfit
        prior += spread
        posterior += (_ONE - trust[i]) * (spread + trust[i] * misfit * misfit)
    return float(prior) / len(data), float(posterior) / len(data)


@kernel
def _extrapolate(reach: np.float32, start: Array, through: Array, out: Array) -> None:
    for i in range(len(out)):
        out[i] = start[i] + reach * (through[i] - start[i])


@kernel
def _advance(
    blend: np.float32,
    first: bool,
    echo: Array,
    data: Array,
    cleaned: Array,
    low_rank: Array,
    nearby: Array,
    known: Array,
    deep: Array,
    guess: Array,
    residual: Array,
    independence: Array,
) -> None:
    """Blend the predictions, move the `guess` towards that, and renew the `residual`.

    `independence` becomes the share of each prediction that is not the entry's own echo.
    """
    for i in range(len(data)):
        # Neighbours alone lock in mistakes, and oscillate deep in a hole; in thin gaps they cannot.
        share = min(blend, np.float32(_MAX_BLEND) if known[i] | deep[i] else _ONE)
        damping = _ONE if first else _DEEP_DAMPING if deep[i] else _DAMPING
        prediction = low_rank[i] + share * (nearby[i] - low_rank[i])
        prediction = min(max(prediction, -_FARTHEST), _FARTHEST)
        # Doubted neighbours were filled in from this entry, and echo it back in its prediction.
        own = min(share * share * echo[i], _MAX_ECHO)
        residual[i] = data[i] - prediction + own / (_ONE - own) * (cleaned[i] - prediction)
        guess[i] += damping * (prediction - guess[i])
        independence[i] = _ONE - own


def _held_out(known: Array, seed: int) -> Array:
    """The flat positions at which everything is fitted, since no prediction has seen them."""
    positions = np.flatnonzero(known)
    count = min(int(np.clip(_HELD_SHARE * len(positions), *_HELD_COUNTS)), len(positions) // 6)
    return np.sort(np.random.default_rng(seed).choice(positions, count, replace=False))
