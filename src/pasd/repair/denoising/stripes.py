"""Stripes: offsets common to a whole fibre, which can be taken off without losing its entries."""

import numpy as np

from pasd._types import Array

_SHORTEST = 16
_STEPS = 8
_LEAST_SPREAD = 9.0  # variances of a fibre's mean; fainter offsets may be the filter's own errors


def renewed_stripes(stripes: dict[int, Array], residual: Array, precision: Array) -> None:
    """Refit the offsets along each axis. `residual` has them taken off, and is kept so."""
    for axis, length in enumerate(residual.shape):
        if length < _SHORTEST:
            continue
        before = stripes.get(axis, np.float32(0))
        total = precision.sum(axis, keepdims=True) + np.float32(1e-20)
        means = before + (residual * precision).sum(axis, keepdims=True) / total
        stripes[axis] = means * _gains(means.astype(float) ** 2 * total)
        residual -= stripes[axis] - before


def _gains(squares: Array) -> Array:
    """Posterior means over observed ones, if a share of the true means are Gaussian and the rest 0.

    `squares` are in units of their variance by chance. The share and the spread are fitted by EM.
    """
    share, spread = 0.01, 4 * _LEAST_SPREAD
    for _ in range(_STEPS):
        gain = spread / (1 + spread)
        against = (1 - share) / share * np.sqrt(1 + spread) * np.exp(-gain * squares / 2)
        belief = 1 / (1 + against)
        share = float(np.clip(belief.mean(), 1e-9, 0.99))
        spread = max(float(np.vdot(belief, squares) / belief.sum()) - 1, _LEAST_SPREAD)
    return np.asarray(gain * belief, np.float32)
