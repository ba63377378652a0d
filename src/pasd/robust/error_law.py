"""The law of an error that each of several groups, such as a table's columns, learns for itself.

    e ~ (1 − Σ_m π_m) t_ν(0, v) + Σ_m π_m g_m,      v = v₀ + Σ_k θ_k c_k.

The covariates c_k, the least variance v₀ and the densities g_m of the kinds of gross error are
given. Each group's variance components θ, degrees of freedom ν and shares π come from EM, with the
t law as a scale mixture of Gaussians (Lange, Little and Taylor 1989).
"""

from collections.abc import Iterable
from typing import NamedTuple, Self

import numpy as np

from pasd._types import Array
from pasd.robust.mixture import (
    REJECTED_LOSS,
    student_density,
    student_peak,
    student_scale,
    student_weight,
)

FREEDOMS = (2, 3, 5, 10, 30)
_FIRST_FREEDOM, _FIRST_SHARE = 5, 0.05
_PRIOR_FAULTS = 0.05  # of each kind, so a group's first must be twenty times clearer than the next
_MOST_GAIN = 5  # over its prior value; a larger component would be explaining the gross errors
_NOISE = 2  # an error within so many deviations is noise, whatever caused it
_STEPS = 3  # of EM, between the choices of ν

_Parameters = tuple[Array, Array, Array]


class Errors(NamedTuple):
    """The `sizes` of errors, their `groups` in rising order, and what their law depends on."""

    sizes: Array
    groups: Array
    covariates: Array  # a row for each component
    least: Array
    gross: Array  # the density under each kind of gross error, a row for each

    def among(self, chosen: Array) -> "Errors":
        return Errors(*(part.compress(chosen, -1) for part in self))


class ErrorLaw(NamedTuple):
    """Each group's θ, ν and π. The last axis of each array counts the groups."""

    components: Array
    freedom: Array
    shares: Array

    @classmethod
    def fitted(
        cls, errors: Errors, prior: Array, most_freedom: Array, start: Self | None = None
    ) -> Self:
        """Return the posterior mode. The `prior` value of each component is one observation."""
        count, prior = len(most_freedom), prior[:, None]
        law = start or cls(
            np.tile(prior, count),
            np.minimum(_FIRST_FREEDOM, most_freedom),
            np.full((len(errors.gross), count), _FIRST_SHARE),
        )
        for _ in range(1 if start else 2):
            for _ in range(_STEPS):
                law = law._em_step(errors, prior)
            trials = np.minimum.outer(FREEDOMS, most_freedom)
            likelihoods = (law._replace(freedom=each)._densities(errors).sum(0) for each in trials)
            scores = law._sums(map(np.log, likelihoods), errors)
            # The lightest tails that are not rejected, or heavy tails could absorb a lone fault.
            plausible = scores >= scores.max(0) - REJECTED_LOSS
            law = law._replace(freedom=np.max(trials * plausible, 0))
        return law

    def gross_odds(self, errors: Errors) -> Array:
        """Return the posterior odds that each error is gross, of whatever kind."""
        densities = self._densities(errors)
        return np.asarray(densities[1:].sum(0) / densities[0])

    def _em_step(self, errors: Errors, prior: Array) -> Self:
        """Take one step of EM for θ and π. Each component gets its part of each squared error."""
        variance, scale, freedom = parameters = self._parameters(errors)
        posterior = self._densities(errors, parameters)
        posterior /= posterior.sum(0)
        excess = student_weight(squares := errors.sizes**2 / scale, freedom) * squares
        portions = (
            posterior[0] * errors.covariates * self.components.take(errors.groups, 1) / variance
        )
        seen, expected = (self._sums(rows, errors) for rows in (portions * excess, portions))
        components = (self.components * seen + prior) / (expected + 1)
        counts = self._sums(posterior, errors)
        return self._replace(
            components=np.minimum(components, _MOST_GAIN * prior),
            shares=(counts[1:] + _PRIOR_FAULTS) / (counts.sum(0) + 1),
        )

    def _densities(self, errors: Errors, parameters: _Parameters | None = None) -> Array:
        """Return each term of the mixture, the good one first."""
        variance, scale, freedom = parameters or self._parameters(errors)
        peak, shares = student_peak(self.freedom)[errors.groups], self.shares.take(errors.groups, 1)
        good = (1 - shares.sum(0)) * student_density(errors.sizes, scale, freedom, peak)
        gross = shares * errors.gross * (errors.sizes**2 > _NOISE**2 * variance)
        return np.vstack([np.maximum(good, 1e-200), gross])

    def _parameters(self, errors: Errors) -> _Parameters:
        """Return v, the squared scale of the t law that best fits N(0, v), and ν.

        With that scale, ν can vary while v stays.
        """
        components = self.components.take(errors.groups, 1)
        variance = errors.least + np.einsum("ki,ki->i", errors.covariates, components)
        freedom = self.freedom[errors.groups]
        return variance, variance * student_scale(freedom), freedom

    def _sums(self, rows: Iterable[Array], errors: Errors) -> Array:
        edges = np.searchsorted(errors.groups, np.arange(len(self.freedom) + 1))
        sums = [np.add.reduceat(np.append(row, 0), edges[:-1]) for row in rows]
        return np.where(np.diff(edges), sums, 0)
