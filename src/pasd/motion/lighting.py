"""The background of one frame: the still image under that frame's light.

In each channel, with s the still image and g and o smooth fields over the picture,

    background = s + g·s + o + q·s² + Σ a·lamp.

The gain g and offset o are polynomials, and q bends the tone curve. Each lamp is a learnt pattern
of light with a sharp edge, and a is its strength. So all backgrounds lie in one small subspace,
which can express a change of light but not the outline of an object.
"""

import math
from collections.abc import Sequence

import numpy as np

from pasd._types import Array
from pasd.blocks.sampling import sample_positions
from pasd.motion.nan_statistics import distance, observed_median, typical

_DEGREE = 4
_PROBES = 1200  # pixels that decide the fit
_LAMP_PROBES = 200
_PIXELS_PER_TERM = 40  # with fewer, the fit could follow an object
_UNIFORM_STEPS, _FULL_STEPS = 4, 4
_REJECTION = 5.0  # the biweight reaches zero at this many median residuals
_EXACT = 1e-3  # residuals this small, in spans, are all equally good
_RIDGE = 1e-5
_GLARE = 2.0  # in spans; a stuck pixel far outside the range would dominate the fit
_FLAT = 0.02  # a picture with less contrast than this says little about its exposure
_DIMMEST = 5.0


class Lighting:
    """Relights `still`, of shape (c, h, w), to match one frame at a time."""

    def __init__(self, still: Array, seed: int, lamps: Sequence[Array] = ()) -> None:
        self._lamps = lamps
        self._still = still
        self._fields = _polynomials(*still.shape[1:])
        self._tone = (still - np.median(still, axis=(1, 2), keepdims=True)).clip(-_GLARE, _GLARE)
        self._probes = sample_positions(still.shape[1:], _PROBES, seed)
        self._lit = []  # each lamp has probes of its own, however small it is
        for lamp in lamps:
            strength = distance(lamp).ravel()
            lit = np.flatnonzero(strength >= typical(strength[strength > 0]) / 2)
            lit = lit[sample_positions(lit.shape, _LAMP_PROBES, seed)]
            self._lit.append(slice(len(self._probes), len(self._probes) + len(lit)))
            self._probes = np.concatenate([self._probes, lit])
        self._probed = self._at_probes(still)
        tone = self._at_probes(self._tone)
        fields = np.broadcast_to(
            self._fields.take(self._probes, axis=1),
            (len(still), len(self._fields), len(self._probes)),
        )
        self._terms = np.concatenate(
            [fields, fields * tone, tone**2, *map(self._at_probes, lamps)], axis=1
        )

    def background(self, frame: Array) -> Array:
        count = len(self._fields)
        amounts = self._fit(frame)
        offset = (amounts[:, :count] @ self._fields).reshape(frame.shape)
        gain = (amounts[:, count : 2 * count] @ self._fields).reshape(frame.shape)
        tone = self._tone
        bend, *strengths = amounts.T[2 * count :, :, None, None]
        relit: Array = self._still + offset + tone * (gain + bend * tone)
        for lamp, strength in zip(self._lamps, strengths, strict=True):
            relit += strength * lamp
        return relit

    def _fit(self, frame: Array) -> Array:
        """Reweighted least squares; uniform light first, so that objects are rejected early."""
        change = self._at_probes(frame) - self._probed
        amounts = np.zeros(self._terms.shape[:2], np.float32)
        if np.isnan(change).all():
            return amounts
        known = np.nan_to_num(change)
        residual = change
        first_lamp = 2 * len(self._fields) + 1
        uniform = [0, len(self._fields), *range(first_lamp, first_lamp + len(self._lamps))]
        for step in range(_UNIFORM_STEPS + _FULL_STEPS):
            free = uniform if step < _UNIFORM_STEPS else slice(None)
            if step < _UNIFORM_STEPS:
                residual = self._without_lamps(residual)
            terms = self._terms[:, free]
            weighted = terms * biweights(residual)
            gram = weighted @ terms.mT + _RIDGE * len(self._probes) * np.eye(terms.shape[1])
            solved = np.linalg.solve(gram, weighted @ known.mT).mT.astype(np.float32)
            amounts[:, free] = solved[:, 0]
            residual = change - solved @ terms
        return amounts

    def _without_lamps(self, residual: Array) -> Array:
        """Less each lamp at its median strength, lest the fit reject its region as an object."""
        for index, lit in enumerate(self._lit, -len(self._lit)):
            lamp = self._terms[:, index, None]
            power = np.sum(lamp[..., lit] ** 2, axis=(0, 1)) + _EXACT**2
            strengths = np.sum(lamp[..., lit] * residual[..., lit], axis=(0, 1)) / power
            residual = residual - np.nan_to_num(observed_median(strengths)) * lamp
        return residual

    def _at_probes(self, image: Array) -> Array:
        return image.reshape(len(image), 1, -1).take(self._probes, axis=-1)


def biweights(residual: Array) -> Array:
    misfit = distance(residual)
    limit = _REJECTION * max(typical(misfit), _EXACT)
    weights: Array = np.fmax(1 - (misfit / limit) ** 2, 0) ** 2 * ~np.isnan(residual)
    return weights


def _polynomials(height: int, width: int) -> Array:
    """Products of Legendre polynomials as rows, the constant first; fewer for a small picture."""
    degree = min(_DEGREE, max(math.isqrt(height * width // _PIXELS_PER_TERM) - 2, 0))
    down, across = (
        np.polynomial.legendre.legvander(np.linspace(-1, 1, size), degree).T.astype(np.float32)
        for size in (height, width)
    )
    orders = [(i, j) for i in range(degree + 1) for j in range(degree + 1 - i)]
    return np.array([np.outer(down[i], across[j]).ravel() for i, j in orders])


def exposure(background: Array, contrast: float) -> float:
    """How strongly a background is lit, against one whose standard deviation is `contrast`."""
    return float(np.clip((background.std() + _FLAT) / (contrast + _FLAT), 1 / _DIMMEST, _DIMMEST))
