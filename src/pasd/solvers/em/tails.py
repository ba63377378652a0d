"""The law of a standardised error u: a mixture of noise and gross errors.

    p(u) = (1 − π) · t_ν(u; 1/(1 + 1.75/ν)) + π · t_α(u; w²/α),

where t_ν(u; s) is Student's density with the squared scale s. The errors are binned by their
squares, so the weights are a table and the likelihood is a sum over a histogram.
"""

import math
from functools import lru_cache
from typing import NamedTuple

import numpy as np

from pasd._types import Array
from pasd.linalg.weighting import ERROR_EDGES
from pasd.robust.mixture import REJECTED_LOSS, student_cost, student_scale, student_weight
from pasd.solvers.tuning import FILL_VALUE, FREEDOMS, GROSS_FREEDOMS, GROSS_WIDTHS

CAUCHY, GAUSS = 1.0, math.inf  # degrees of freedom
_GROSS_LAWS = [(width, freedom) for freedom in GROSS_FREEDOMS for width in GROSS_WIDTHS]
_SQUARES = (ERROR_EDGES[:-1] + ERROR_EDGES[1:]) / 2


class Tails(NamedTuple):
    """`freedom`, `share`, `width` and `gross_freedom` are ν, π, w and α.

    `dimension` is 1 for real data and 2 for complex. `step` is that of the data's grid, in
    deviations of a typical entry.
    """

    dimension: int
    freedom: float = 4.0
    share: float = 0.01
    width: float = GROSS_WIDTHS[0]
    gross_freedom: float = GROSS_FREEDOMS[0]
    step: float = 0.0

    @property
    def is_fixed(self) -> bool:
        """Whether these are the tails of a start: one t law, which EM does not refit."""
        return not self.share

    def noise_cost(self, squares: Array) -> Array:
        """Return −log of the noise's density, at errors of these squared moduli."""
        return student_cost(squares, student_scale(self.freedom), self.freedom, self.dimension)

    def gross_cost(self, squares: Array) -> Array:
        """Return −log of the gross errors' density."""
        freedom = self.gross_freedom
        return student_cost(squares, self.width**2 / freedom, freedom, self.dimension)

    def cost(self, histogram: Array) -> float:
        """Return −log likelihood of the binned errors."""
        squares = np.minimum(_SQUARES, FILL_VALUE) if self.freedom == GAUSS else _SQUARES
        costs = self.noise_cost(squares)
        if not self.is_fixed:
            costs = costs - math.log1p(-self.share) - np.logaddexp(0, self._log_odds())
        return float(histogram @ costs)

    def weights(self) -> Array:
        """Return each bin's IRLS weight: P(noise | u) times the weight of the t law."""
        scale = student_scale(self.freedom)
        weights = student_weight(_SQUARES / scale, self.freedom, self.dimension) / scale
        if self.freedom == GAUSS:
            weights[_SQUARES > FILL_VALUE] = 0
        elif not self.is_fixed:
            weights = weights / (1 + np.exp(np.minimum(self._log_odds(), 100)))
        return np.where(weights > 1e-20, weights, 0)

    def cut(self, odds: float = 1.0) -> float:
        """Return the squared error beyond which the odds on a gross error exceed these."""
        if self.is_fixed:
            return FILL_VALUE if self.freedom == GAUSS else math.inf
        beyond = self._log_odds() > math.log(odds)
        return float(_SQUARES[beyond.argmax()]) if beyond.any() else math.inf

    def refitted(self, histogram: Array, step: float) -> "Tails":
        """Make the M step: raise the likelihood of the binned errors, one parameter at a time.

        Errors below one deviation are left out. Exact zeros pile up there, and would pass for the
        sharp peak of a law with heavy tails.
        """
        used = np.flatnonzero(histogram * (_SQUARES > 1))
        step = step and 2 ** (round(4 * math.log2(step)) / 4)  # so that its table is used again
        counts = histogram[used]
        noise, gross = (table[:, used] for table in _bin_probabilities(self.dimension, step))
        large, total = counts.sum() + 1, histogram.sum() + 1
        share = float(np.clip(self.share * total / large, 1e-3, 0.999))
        law = _GROSS_LAWS.index((self.width, self.gross_freedom))
        tail = FREEDOMS.index(self.freedom)
        for _ in range(2 if used.size else 0):
            law = int(np.argmax(np.log((1 - share) * noise[tail] + share * gross) @ counts))
            # The lightest tails that are not rejected: rounding, say, shows nothing of its tails.
            likelihoods = np.log((1 - share) * noise + share * gross[law]) @ counts
            tail = int(np.flatnonzero(likelihoods >= likelihoods.max() - REJECTED_LOSS)[-1])
            for _ in range(3):
                joint = share * gross[law]
                share = (counts @ (joint / (joint + (1 - share) * noise[tail])) + 0.1) / large
        share = float(share * large / total)
        return Tails(self.dimension, FREEDOMS[tail], share, *_GROSS_LAWS[law], step)

    def _log_odds(self) -> Array:
        """Return each bin's posterior log odds on a gross error."""
        prior = math.log(self.share / (1 - self.share))
        plain, jacobian = _plain_squares(self.dimension, self.step)
        return prior + self.noise_cost(_SQUARES) - self.gross_cost(plain) + np.log(jacobian)


def _plain_squares(k: int, step: float) -> tuple[Array, Array]:
    """Return each bin's squared error u², in units of the variance, and d(uᵏ) / d(zᵏ).

    The bins are of Bernstein's exponent z² = u² / (1 + step · u / 3). That describes the noise of
    counts, but the law of gross errors is one of u.
    """
    half = _SQUARES * step / 6
    root = np.sqrt(half**2 + _SQUARES)
    plain = (half + root) ** 2
    return plain, (plain / _SQUARES) ** (k / 2) * (1 + half / root)


@lru_cache(maxsize=4)
def _bin_probabilities(k: int, step: float) -> tuple[Array, Array]:
    """Return P(bin | u² > 1), a row for each law of the noise; and the same of gross errors."""
    noise = [Tails(k, freedom).noise_cost(_SQUARES) for freedom in FREEDOMS]
    (plain, jacobian), scales = _plain_squares(k, step), np.square(GROSS_WIDTHS)[:, None]
    gross = np.vstack([student_cost(plain, scales / each, each, k) for each in GROSS_FREEDOMS])
    volumes = np.diff(ERROR_EDGES ** (k / 2)) * (_SQUARES > 1)
    first, second = volumes * np.exp(-np.array(noise)), volumes * jacobian * np.exp(-gross)
    # The last bin holds all that lies beyond it.
    second[:, -1] += np.exp(-gross[:, -1]) * plain[-1] ** (k / 2) * k / np.array(_GROSS_LAWS)[:, 1]
    return first / first.sum(1, keepdims=True), second / second.sum(1, keepdims=True)
